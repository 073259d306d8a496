"""The sizes past which a recording or a simulated scene is refused, before it is allocated."""

MAX_SENSORS = 2**20
MAX_SAMPLES = 2**28


def check_scene_size(sensors: int, snapshots: int, trials: int = 1) -> None:
    if sensors > MAX_SENSORS:
        raise ValueError(
            f"A scene has at most {MAX_SENSORS:,} sensors, not {sensors:,}; use fewer."
        )
    if trials * sensors * snapshots > MAX_SAMPLES:
        shape = f"{trials:,} trials x " * (trials > 1) + f"{sensors:,} sensors x {snapshots:,}"
        raise ValueError(
            f"{shape} snapshots are too many: at most {MAX_SAMPLES:,} samples are simulated at "
            "once; use fewer."
        )
