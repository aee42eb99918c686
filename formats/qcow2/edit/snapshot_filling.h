#pragma once

#include "formats/driver/editors.h"

namespace diskport::qcow2 {

// Points the snapshots and the disk to the clusters of the filling, atomically. What they show
// stays the same, and tables that they share stay shared.
Task<> fill_snapshots(File& file, const SnapshotFilling& filling);

}  // namespace diskport::qcow2
