//! Members in several zones.
