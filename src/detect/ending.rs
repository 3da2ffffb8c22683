//! When a side's FIN is believed. A parser cannot take back an end, and one forged packet must not
//! cut what it is reading in two.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Open,
    /// There has been a FIN, which the other side has yet to confirm.
    Claimed,
    Ended,
    /// Bytes have followed an end, so only the flow's own counts now. Each end has all that is held
    /// inspected, and a series of them would take quadratic time.
    Doubted,
}

impl Ending {
    #[inline]
    pub fn note_bytes(&mut self) {
        *self = match self {
            Self::Open | Self::Claimed => Self::Open,
            Self::Ended | Self::Doubted => Self::Doubted,
        }
    }

    pub fn note_fin(&mut self) {
        if *self == Self::Open {
            *self = Self::Claimed;
        }
    }
}
