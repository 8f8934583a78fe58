"""The files that users exchange with us: circuits, Hamiltonians, jobs and manifests."""
