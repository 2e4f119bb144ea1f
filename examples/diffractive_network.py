"""A stack as a diffractive network: it classifies small images, with rigid or bending layers.

Each pixel sets the amplitude of one antenna. Each class has a detector in front of the stack, and
the brightest detector is the answer. The paper's model is made passive, so that bending cannot win
by amplifying.
"""

import torch

import torchsim

SIDE = 5
CLASSES = ["row", "column", "diagonal", "antidiagonal"]
DETECTORS = torchsim.Channel.from_points([[x, 4, z] for x in (-1, 1) for z in (-1, 1)])
PIXELS = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE)) - SIDE // 2
GEOMETRY = torchsim.Geometry(layers=2, atoms=(4, 4), gaps=1.0, antenna_positions=PIXELS / 2)


def draw(count, random):
    """Noisy images [count, pixels] of one line, at a random place, and their classes."""
    labels = torch.randint(len(CLASSES), (count,), generator=random)
    x, z = PIXELS.T
    across_line = torch.stack([z, x, x - z, x + z])[labels]
    place = torch.randint(-1, 2, (count, 1), generator=random)
    noise = 0.3 * torch.randn(count, SIDE**2, generator=random)
    return (across_line == place) + noise, labels


def brightness(sim, images):
    """[count, classes]: the power at each detector."""
    g = sim(DETECTORS)[0]  # [detectors, pixels]
    return (images.to(g.dtype) @ g.T).abs().square()


def accuracy(sim):
    images, labels = draw(2000, torch.Generator().manual_seed(1))  # none is used in training
    return (brightness(sim, images).argmax(1) == labels).float().mean()


for architecture in ("rsim", "sfim"):
    sim = torchsim.SIM(GEOMETRY, architecture, passive=True)
    untrained = accuracy(sim)
    optimizer = torch.optim.Adam(
        {"params": parameter, "lr": 0.02 if "morph" in name else 0.2}
        for name, parameter in sim.named_parameters()
    )
    random = torch.Generator().manual_seed(0)
    for _ in range(150):
        images, labels = draw(128, random)
        power = brightness(sim, images)
        loss = torch.nn.functional.cross_entropy(2 * power.log(), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        sim.project_()
    print(f"{architecture}: {untrained:.1%} right before training, {accuracy(sim):.1%} after")
