"""What the residual says of the array's gains and of the noise.

Each fault is a model of the residual's covariance with a likelihood ratio test. The likeliest one
is reported and undone, and then all are tested again, so that one fault does not pass for another.
"""

import numpy as np

from jaxdoa.diagnosis._colour import as_a_hump, neighbours
from jaxdoa.diagnosis._faults import fitted
from jaxdoa.diagnosis._mismatch import gain_errors, stray_signal
from jaxdoa.diagnosis._noise import bursts, correlated_snapshots, unequal_sensors
from jaxdoa.diagnosis._offsets import offsets
from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Recording,
)

MAX_STEPS = 8


@np.errstate(divide="ignore", invalid="ignore")  # identical snapshots leave some levels at 0
def residual_findings(recording: Recording) -> list[Finding]:
    data, atoms = recording.data, recording.atoms
    tests = [unequal_sensors, neighbours, stray_signal]
    if atoms.size:
        tests.append(gain_errors)
    if recording.in_order and recording.snapshots > 1:
        tests += [offsets, correlated_snapshots, bursts]
    findings: dict[str, Finding] = {}
    for _ in range(MAX_STEPS):
        if len(data) - atoms.shape[1] < 2 or not data.any():
            break
        # No fault is undone perfectly, so a further one needs stronger evidence.
        fit = fitted(recording, data, atoms, LEVEL**3 if findings else LEVEL)
        fault = max(
            (each for test in tests for each in test(fit)), key=lambda f: f.evidence, default=None
        )
        if fault is None or fault.evidence <= 0:
            break
        if fault.vague:  # only now, as the fit is slow
            fault = as_a_hump(fit, fault)
        findings = {finding.kind: finding for finding in fault.findings} | findings
        data, atoms = fault.data, fault.atoms
    return list(reversed(findings.values()))
