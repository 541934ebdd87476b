//! The Kubernetes operator of coopcache: controller, injector and coordinator.
