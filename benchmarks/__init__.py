"""The measurements of docs/performance.md and docs/validation.md. Run each as `python -m benchmarks.NAME`."""
