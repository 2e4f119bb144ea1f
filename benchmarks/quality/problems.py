"""Problems on which to try the solver: eight named kinds, and randomly drawn ones.

The solver is tuned on the part "tuning" and reported on the part "reported"; they share no drop
and no drawn problem.
"""

import numpy as np

import torchsim

PARTS = {"tuning": 1000, "reported": 0}  # the first seed of each
DRAWN, DROPS_OF_DRAWN, DROPS_OF_KIND = 48, 4, {"tuning": 8, "reported": 12}
RAYLEIGH_GAIN_DB = -131.0  # the path gain of the paper's users

KINDS = {
    "Default SFIM": {},
    "RSIM, 4 layers, diagonal, 2 bits, Rayleigh, 50 dBm": {
        "geometry": {"layers": 4, "antennas": 4},
        "problem": {"architecture": "rsim", "precoding": "diagonal", "bits": 2, "power_dbm": 50},
        "rayleigh": True,
    },
    "RSIM, 1 bit": {"problem": {"architecture": "rsim", "bits": 1}},
    "SFIM, `max_step=0.1`": {"geometry": {"max_step": 0.1}},
    "SFIM, 3 layers": {"geometry": {"layers": 3}},
    "Passive SFIM": {"problem": {"passive": True}},
    "SFIM, diagonal": {"problem": {"precoding": "diagonal"}},
    "SFIM, 8 users and antennas, 40 dBm": {
        "geometry": {"antennas": 8},
        "problem": {"power_dbm": 40},
        "users": 8,
    },
}


def drawn_case(seed: int) -> dict:
    random = np.random.default_rng([seed, 15])

    def pick(*options):
        return options[random.integers(len(options))]

    users, diagonal = int(random.integers(1, 9)), random.random() < 0.25
    geometry = {
        "layers": int(random.integers(1, 8)),
        "atoms": random.integers(4, 9, 2).tolist(),
        "antennas": int(random.integers(users if diagonal else max(users - 2, 1), 9)),
        "gaps": round(float(np.exp(random.uniform(np.log(0.7), np.log(4)))), 2),
        "morph_range": round(random.uniform(0.1, 0.7), 2),
        "max_step": pick(None, None, None, None, None, 0.1, 0.3),
    }
    problem = {
        "architecture": pick("rsim", "dsim", "hsim", "sfim", "sfim"),
        "bits": pick(None, None, None, 1, 2, 3),
        "power_dbm": int(random.integers(15, 51)),
        "precoding": "diagonal" if diagonal else "full",
        "passive": bool(random.random() < 0.25),
        "min_rate": pick(None, None, None, None, "zf", 0.3),
    }
    return {
        "geometry": geometry,
        "problem": problem,
        "users": users,
        "rayleigh": bool(random.random() < 0.25),
    }


def cases(part: str) -> dict[str, dict]:
    first = PARTS[part]
    named = {
        name: kind | {"seed": first, "drops": DROPS_OF_KIND[part]} for name, kind in KINDS.items()
    }
    return named | {
        f"drawn {seed}": drawn_case(seed) | {"seed": seed, "drops": DROPS_OF_DRAWN}
        for seed in range(first + 1, first + 1 + DRAWN)
    }


def build(case: dict) -> torchsim.Problem:
    geometry, users = torchsim.Geometry(**case.get("geometry", {})), case.get("users", 4)
    if case.get("rayleigh"):
        shape = (case["drops"], users, geometry.atoms_per_layer, 2)
        parts = np.random.default_rng(case["seed"]).normal(size=shape)
        h = parts @ [1, 1j] * (10 ** (RAYLEIGH_GAIN_DB / 10) / 2) ** 0.5
        channel = torchsim.Channel.from_matrix(h)
    else:
        channel = torchsim.sample_channels(case["drops"], users, case["seed"])
    return torchsim.Problem(geometry, channel, **case.get("problem", {}))
