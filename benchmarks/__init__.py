"""Speed and quality beside a baseline. Run one as `python -m benchmarks.<name>`."""
