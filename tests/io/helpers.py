import pickle

import numpy as np

from daskrestore._base.boxes import split, whole
from daskrestore._io.read.inputs import read_image
from daskrestore._io.write.output import Output


def pixels(thing):
    """All pixels, from a source that has been to a worker."""
    image = read_image(thing)
    array = pickle.loads(pickle.dumps(image.source)).read(whole(image.shape))
    assert array.dtype == image.dtype
    assert array.dtype.isnative
    return array


def noise(shape, dtype="f4", seed=0):
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "iu":
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype.name).astype(dtype)
    return rng.normal(size=shape) > 0 if dtype.kind == "b" else rng.normal(size=shape).astype(dtype)


def fill(output, thing, values=None, tile=16, **options):
    image = read_image(thing)
    values = pixels(image) if values is None else values
    chunks = (tile,) * image.ndim
    sink = pickle.loads(pickle.dumps(output.stage(image, values.dtype, chunks, **options)))
    for box in split(whole(image.shape), chunks):
        sink.write(box, values[box])


def save(thing, path, values=None, provenance=None, tile=16, **options):
    with Output(path, **options) as output:
        fill(output, thing, values, tile)
        return output.commit(provenance or {"command": "convert"})
