//! Live packet inspection on a TCAM regular-expression engine.

mod byteset;

mod engine;

mod image;

mod rules;
