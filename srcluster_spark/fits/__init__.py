"""One file per algorithm: which summary the workers send, how the driver solves, and what that guarantees."""
