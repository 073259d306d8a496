"""The methods by name."""

import functools

from jaxdoa.baselines._dft import DFT
from jaxdoa.baselines._maximum_likelihood import MaximumLikelihood
from jaxdoa.baselines._nomp import NOMP
from jaxdoa.baselines._root_sbl import RootSBL
from jaxdoa.baselines._subspace import ESPRIT, MUSIC, RootMUSIC
from jaxdoa.message_passing._default import MessagePassing
from jaxdoa.message_passing._paper import PaperMessagePassing
from jaxdoa.model._method import Method

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (
        MessagePassing,
        PaperMessagePassing,
        DFT,
        RootSBL,
        MaximumLikelihood,
        NOMP,
        MUSIC,
        RootMUSIC,
        ESPRIT,
    )
}


@functools.cache
def by_name(name: str) -> Method:
    return METHODS[name]()


def defined_methods() -> dict[str, type[Method]]:
    """The built-in methods, and the users' own that are defined so far; the latest of a name."""
    kinds = Method.__subclasses__()
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {**{kind.name: kind for kind in kinds if hasattr(kind, "name")}, **METHODS}
