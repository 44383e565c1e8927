"""From the subjects' influence to a covariance and its degrees of freedom.

`cr2` is for independent subjects. A survey's `sample` has `taylor` linearisation, or else replicate weights.
"""
