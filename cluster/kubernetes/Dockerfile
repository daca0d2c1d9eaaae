# One image for the scheduler, the workers and the driver, so that their versions agree.
# From the repository's root: docker build -f cluster/kubernetes/Dockerfile -t REGISTRY/daskrestore:0.1.0 .
FROM python:3.11-slim-bookworm

COPY pyproject.toml README.md /source/
COPY daskrestore /source/daskrestore
RUN pip install --no-cache-dir "/source[cluster,cloud]" \
    && rm -r /source \
    && useradd --uid 1000 --create-home daskrestore

# Dask's threads have the cores, so the libraries get one each. The allocator keeps the kernels' temporaries.
ENV OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1 \
    MALLOC_TRIM_THRESHOLD_=33554432 MALLOC_MMAP_THRESHOLD_=4194304 \
    DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING=False \
    NUMBA_CACHE_DIR=/tmp/numba

USER 1000
WORKDIR /home/daskrestore
CMD ["daskrestore", "--help"]
