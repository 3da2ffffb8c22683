//! Live packet inspection on a TCAM regular-expression engine.

mod byteset;

mod capture;

mod decode;

mod engine;

mod flow;

mod image;

mod output;

mod pcre;

mod rules;

mod sensor;
