//! Views, ring leases and certificates for a coopcache ring.
