"""Vectors of eight on every processor, for kernels whose tiles are that wide. `simd` has their arithmetic."""

from spinsmith_kernels.base.simd import loader, splatter

WIDTH = 8
load, splat = loader(WIDTH), splatter(WIDTH)
