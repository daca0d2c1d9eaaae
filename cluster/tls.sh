#!/bin/bash
# Make the keys of a private cluster: only who holds one can reach its scheduler and workers.
#
#   cluster/tls.sh ~/dask-keys [DAYS]
#   source ~/dask-keys/env
#
# After the second line, `dask scheduler`, `dask worker`, `daskrestore --scheduler` and the other recipes
# all speak TLS, and refuse anything else. The folder must have the same path on every node.

set -euo pipefail

if [[ $# -lt 1 || $# -gt 2 || $1 == -* || ! ${2:-90} =~ ^[1-9][0-9]*$ ]]; then
    echo "Usage: tls.sh FOLDER [DAYS]" >&2
    exit 2
fi
if [[ -e $1 && -n $(ls -A -- "$1") ]]; then
    echo "tls.sh: $1 is not empty, and keys are never replaced. Choose a new folder." >&2
    exit 2
fi
days=${2:-90}
umask 077
mkdir -p -- "$1"
cd -- "$1"

certify() { # NAME, then more of openssl's arguments
    local said
    said=$(openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days "$days" \
        -subj "/CN=daskrestore $1" -keyout "$1.key" -out "$1.pem" -addext subjectKeyIdentifier=hash "${@:2}" 2>&1) ||
        { echo "tls.sh needs OpenSSL 3: $said" >&2; exit 1; }
}

certify ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certify "$role" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE \
        -addext authorityKeyIdentifier=keyid -addext extendedKeyUsage=serverAuth,clientAuth
done
rm ca.key # nobody can add a member now

{
    echo "export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls"
    printf 'export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=%q\n' "$PWD/ca.pem"
    for role in scheduler worker client; do
        name=DASK_DISTRIBUTED__COMM__TLS__$(tr '[:lower:]' '[:upper:]' <<<"$role")
        printf 'export %s__CERT=%q %s__KEY=%q\n' "$name" "$PWD/$role.pem" "$name" "$PWD/$role.key"
    done
    echo "# Dask's threads have the cores, so the libraries get one each. The allocator keeps the kernels' temporaries."
    echo "export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1"
    echo "export MALLOC_TRIM_THRESHOLD_=33554432 MALLOC_MMAP_THRESHOLD_=4194304"
} >./env
printf 'The keys are valid for %s days. To use them: source %q\n' "$days" "$PWD/env"
