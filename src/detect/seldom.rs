//! A list that most flows leave empty. Until it is used it takes one word, where a `Vec` takes three.

use std::ops::{Deref, DerefMut};

#[expect(clippy::box_collection, reason = "the box is what keeps it small")]
pub struct Seldom<T>(Option<Box<Vec<T>>>);

impl<T> Seldom<T> {
    /// For adding to it.
    pub fn list(&mut self) -> &mut Vec<T> {
        self.0.get_or_insert_default()
    }

    pub fn retain(&mut self, keeps: impl FnMut(&mut T) -> bool) {
        if let Some(list) = &mut self.0 {
            list.retain_mut(keeps);
        }
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }

    pub fn heap_bytes(&self) -> usize {
        let bytes = |list: &Vec<T>| size_of::<Vec<T>>() + list.capacity() * size_of::<T>();
        self.0.as_deref().map_or(0, bytes)
    }
}

impl<T> Default for Seldom<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Deref for Seldom<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }
}

impl<T> DerefMut for Seldom<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        self.0.as_deref_mut().map_or(&mut [], Vec::as_mut_slice)
    }
}

impl<T> FromIterator<T> for Seldom<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let list = Vec::from_iter(items);
        Self((!list.is_empty()).then(|| Box::new(list)))
    }
}
