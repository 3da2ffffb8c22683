//! All that the driver needs of the way to a core.

use std::time::Duration;

/// Reaches the 32-bit words of the core's window. Accesses take effect in the order of the calls.
pub trait Bus: Send {
    fn read(&mut self, address: u32, words: &mut [u32]);

    fn write(&mut self, address: u32, words: &[u32]);

    /// Gives the core time to work, after the driver has `waited` so long. Returns the time that
    /// passed on the core's own clock.
    fn pause(&mut self, waited: Duration) -> Duration;
}

impl dyn Bus + '_ {
    pub fn words<const N: usize>(&mut self, address: u32) -> [u32; N] {
        let mut words = [0; N];
        self.read(address, &mut words);
        words
    }
}
