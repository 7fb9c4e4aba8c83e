"""The components of a TMS-evoked potential, in the windows of Desideri (2020)."""

COMPONENTS_S = {
    "p25": (0.018, 0.039),
    "n45": (0.040, 0.053),
    "p70": (0.055, 0.072),
    "n100": (0.089, 0.129),
    "p180": (0.151, 0.241),
    "n280": (0.260, 0.325),
}
