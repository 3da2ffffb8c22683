//! Why frames could not be read.

/// Names the file or interface, the place and the cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("capture is not available yet")]
    Unavailable,
}
