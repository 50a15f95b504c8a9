"""`nmjax gpu-check`: right numbers on a GPU, and its speed beside the CPU of the same machine."""
