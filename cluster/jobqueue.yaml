# What each batch job of jobqueue.py asks for. Each job is one worker.
# The keys are dask-jobqueue's. Copy this file, add your site's queue and account, and pass it as --config.
jobqueue:
  slurm: &job
    name: daskrestore
    cores: 4
    memory: 8GiB
    walltime: "01:00:00"
    # queue: normal
    # account: my-project
    # local-directory: /scratch  # for spilling: a disk of the node's own; by default its temporary folder
    log-directory: daskrestore-logs
    death-timeout: 300
    job-script-prologue:
      # Dask's threads have the cores, so the libraries get one each. The allocator keeps the kernels' temporaries.
      - export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1
      - export MALLOC_TRIM_THRESHOLD_=33554432 MALLOC_MMAP_THRESHOLD_=4194304

  pbs:
    <<: *job
    # The request follows from cores and memory. For Torque, spell it out:
    # resource-spec: nodes=1:ppn=4,mem=8gb

  sge:
    <<: *job
    # Grid Engine's requests differ from site to site. Keep these in step with cores and memory.
    resource-spec: m_mem_free=2G  # for each slot
    job-extra-directives: [-pe smp 4]
