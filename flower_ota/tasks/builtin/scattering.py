"""Fixed wavelet scattering features, on which a private linear model learns well.

Nothing here is fitted to data, and a sample's features depend on that sample alone. So they cost
no privacy, and replacing one sample still changes one clipped gradient.
"""

import functools
import math

import torch
from torch.nn import functional

from flower_ota.errors import InputError

ANGLES = 8
PATHS = 1 + 2 * ANGLES + ANGLES**2  # the image; one wavelet of either scale; fine, then coarse
STRIDE = 4
_GROUPS = 27
_RADII = (3, 5)  # where the fine and the coarse wavelet are cut off, in pixels
_POOLING_WIDTH = 2.0  # standard deviation of the averaging window, in pixels
_PATH_CENTRING = 0.8  # this and the next were chosen on validation splits of (Fashion-)MNIST
_SHARPENING = 0.6
_CHUNK_PIXELS = 50_000  # bounds the working memory


class Scattering(torch.nn.Module):
    """`scattering_features` as a layer, to put before a model that was trained on them."""

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """Map images in [0, 1] of shape (N, C, H, W) to their features."""
        return scattering_features(images)


@torch.no_grad()
def scattering_features(images: torch.Tensor, place: torch.device | None = None) -> torch.Tensor:
    """Map images in [0, 1] of shape (N, C, H, W) to float32 rows of C·81·(H/4)·(W/4) features.

    Each row has unit length, except that an all-zero image gives zeros. The work is done on
    `place`, a few images at a time, and the result lies where `images` does.

    Examples
    --------
    >>> scattering_features(torch.ones(2, 1, 28, 28)).shape
    torch.Size([2, 3969])
    """
    shape = tuple(images.shape)
    if len(shape) != 4 or 0 in shape[1:] or shape[2] % STRIDE or shape[3] % STRIDE:
        raise InputError(
            f"Scattering needs images of shape (N, C, H, W) with H and W multiples of {STRIDE}, "
            f"not {shape}. Pad the images, or choose another model."
        )
    if not images.is_floating_point():
        raise InputError(f"Scattering needs floats in [0, 1], not {images.dtype}. Divide by 255.")
    pixels = math.prod(shape[1:])
    features = images.new_empty(len(images), PATHS * pixels // STRIDE**2, dtype=torch.float32)
    chunk = max(1, _CHUNK_PIXELS // pixels)
    for start in range(0, len(images), chunk):
        part = slice(start, start + chunk)
        features[part] = _normalise(scattering_coefficients(images[part].to(place, torch.float32)))
    return features


def scattering_coefficients(images: torch.Tensor) -> torch.Tensor:
    """The transform before normalisation: (N, C, H, W) to (N, 81, C, H/4, W/4).

    Path 0 is the local mean of x, 1 + a that of |x ∗ ψ0a|, 9 + b that of |x ∗ ψ1b|, and
    17 + 8a + b that of ||x ∗ ψ0a| ∗ ψ1b|, where ψja has scale j and angle aπ/8. The image is
    zero beyond its edges.
    """
    count, colours, height, width = images.shape
    planes = images.reshape(-1, 1, height, width)
    fine = torch.cat([planes, _wavelet_modulus(planes, scale=0)], dim=1)
    coarse = _wavelet_modulus(fine.reshape(-1, 1, height, width), scale=1)
    coarse = coarse.reshape(len(planes), -1, height // 2, width // 2)
    paths = torch.cat([_pool(fine, STRIDE), _pool(coarse, STRIDE // 2)], dim=1)
    return paths.unflatten(0, (count, colours)).transpose(1, 2)


def _normalise(coefficients: torch.Tensor) -> torch.Tensor:
    """Even out the features of each sample, and scale them to unit length.

    Privacy noise is equal in every direction, so length spent on what all images share is wasted.
    Most of that is the outline common to all paths, and what neighbouring cells have in common.
    """
    x = functional.group_norm(_root(coefficients.flatten(1, 2)), _GROUPS)
    x -= _PATH_CENTRING * x.mean(dim=1, keepdim=True)
    rows, columns = (_neighbour_weights(size).to(x) for size in x.shape[2:])
    x -= _SHARPENING * _mix(x, rows, columns)
    return functional.normalize(x.flatten(1))


def _wavelet_modulus(planes: torch.Tensor, scale: int) -> torch.Tensor:
    """|x ∗ ψ| for each angle, at every 2^scale-th pixel."""
    filters = _morlet_filters(scale).to(planes)
    parts = functional.conv2d(planes, filters, stride=2**scale, padding=_RADII[scale]).square_()
    return _root(parts[:, :ANGLES] + parts[:, ANGLES:])


def _root(x: torch.Tensor) -> torch.Tensor:
    return (x + 1e-30).rsqrt_().mul_(x)  # sqrt is several times slower on blank backgrounds


def _pool(maps: torch.Tensor, stride: int) -> torch.Tensor:
    rows, columns = (_pooling_weights(size, stride).to(maps) for size in maps.shape[2:])
    return _mix(maps, rows, columns)


def _mix(maps: torch.Tensor, rows: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
    """Apply a separable linear filter to the last two axes: `rows @ maps @ columns.T`."""
    for weights in (columns, rows):  # two large products are much faster than many tiny ones
        maps = (weights @ maps.flatten(0, 2).T).unflatten(1, maps.shape[:3])
    return maps.permute(2, 3, 0, 1)


@functools.cache
def _morlet_filters(scale: int) -> torch.Tensor:
    """Real parts, then imaginary parts, of the zero-mean wavelets: (16, 1, size, size)."""
    offsets = (
        torch.arange(-_RADII[scale], _RADII[scale] + 1, dtype=torch.float64, device="cpu")
        / 2**scale
    )
    y, x = torch.meshgrid(offsets, offsets, indexing="ij")
    angles = (
        torch.arange(ANGLES, dtype=torch.float64, device="cpu").view(-1, 1, 1, 1) * math.pi / ANGLES
    )
    along, across = x * angles.cos() + y * angles.sin(), y * angles.cos() - x * angles.sin()
    envelope = torch.exp(-((along / 0.8) ** 2 + (across / 1.6) ** 2) / 2)
    envelope /= envelope.sum(dim=(2, 3), keepdim=True)
    wave = torch.exp(0.75j * math.pi * along)
    wavelets = envelope * (wave - (envelope * wave).sum(dim=(2, 3), keepdim=True))
    return torch.cat([wavelets.real, wavelets.imag])


@functools.cache
def _pooling_weights(size: int, stride: int) -> torch.Tensor:
    """Gaussian means around each cell's centre, of `size` samples with `stride` to a cell."""
    positions = torch.arange(size, device="cpu") * (STRIDE // stride)
    centres = torch.arange(size // stride, device="cpu")[:, None] * STRIDE + (STRIDE - 1) / 2
    distances = (positions - centres).abs() / _POOLING_WIDTH
    return functional.normalize(torch.exp(-(distances**2) / 2) * (distances < 5), p=1)


@functools.cache
def _neighbour_weights(size: int) -> torch.Tensor:
    """Means of each cell and its two neighbours, weighted 1:2:1."""
    cells = torch.arange(size, device="cpu")
    return functional.normalize((2.0 - (cells - cells[:, None]).abs()).clamp(min=0), p=1)
