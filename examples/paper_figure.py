"""A paper's usual figure, in runs/figure: python examples/paper_figure.py [DROPS]"""

import sys

import torchsim

my_solver = torchsim.FastSolver(effort=0.2)  # or any `Solver` of your own
figure = torchsim.Sweep(
    "figure",
    vary={"power_dbm": [15, 20, 25, 30]},
    fixed={"layers": 3, "atoms": (4, 4), "gaps": 1.0, "broadside": True, "propagation": "dipoles"},
    schemes={
        "SFIM": {"architecture": "sfim"},
        "RSIM, 2 bits": {"architecture": "rsim", "bits": 2},
        "Random phases": {"baseline": "random"},
        "No SIM": {"baseline": "bare"},
        "My method": {"solver": my_solver, "bits": 2},
    },
)
print(torchsim.sweep(figure, drops=int(sys.argv[1]) if sys.argv[1:] else 10, out="runs"))
