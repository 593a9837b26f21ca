"""What makes a job private, apart from the noise itself.

- Budget accounting: `budget`, `curve`, `accounting`, `precision` and `known_state`.
- Contribution bounding, which limits what one privacy unit adds: `unit_limit` and `allowance`.
- Partition selection, which decides whether a discovered key is published: `threshold`.
"""
