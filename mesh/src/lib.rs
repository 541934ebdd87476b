//! The coopcache protocol with no sockets: spec, ring, records, leases, blocks and parity.
