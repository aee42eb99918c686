// Edits the internal snapshots of an image that nobody is serving. Each edit is atomic, unless the
// storage is full. A crash can then leave a revert or a deletion half done, and running the same
// edit again completes it.
#pragma once

#include "formats/qcow2/edit/rewrite.h"
#include "formats/qcow2/snapshot_table.h"

namespace diskport::qcow2 {

// Reads the tables that an edit of the snapshots reads, so that they are cached.
Task<> prefetch_tables(File& file);

Task<> create_snapshot(File& file, std::string name);
// In these two, `wanted` is a snapshot's name or ID.
Task<> revert_to_snapshot(File& file, std::string wanted);
Task<> delete_snapshot(File& file, std::string wanted);

// Records the disk's size in each snapshot that lacks one. Such a snapshot takes its size from the
// header, so it would otherwise change size with the disk.
// REQUIRES: the size in rewrite.header() has not been changed yet.
Task<> pin_snapshot_sizes(Rewrite& rewrite);

// Stores a new snapshot table, and points the new header to it.
Task<> store_snapshots(Rewrite& rewrite, const SnapshotTable& table);

}  // namespace diskport::qcow2
