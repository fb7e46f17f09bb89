"""Speed and quality beside a baseline. `python -m benchmarks` lists them."""
