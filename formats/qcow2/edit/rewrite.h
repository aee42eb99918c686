#pragma once

#include "formats/qcow2/edit/free_space.h"
#include "formats/qcow2/edit/stored_refcounts.h"
#include "formats/qcow2/header.h"
#include "io/base/error.h"

namespace diskport::qcow2 {

class References;

// An atomic change to the structure of an image that nobody is serving.
//
// New structures go into free space. commit() raises the refcounts that they need, switches to them
// with one write of the header, and then lowers the refcounts of what they replace. A crash leaves
// the old image or the new one, with leaks and COPIED flags to repair at most. Refcounts change in
// place, unless their own structures are damaged or too small.
class Rewrite {
 public:
  // The image has damage that new refcounts would not repair.
  struct BeyondRepair : ErrorWithCode<EUCLEAN> {
    using ErrorWithCode::ErrorWithCode;
  };

  // Space ran out before the switch, so the image is still the old one.
  struct NoRoom : Error {
    explicit NoRoom(const Error& cause) : Error(cause) {}
  };

  // For any change. It counts all references afresh, so it also repairs the refcounts.
  static Task<Rewrite> begin(File& file, Header header,
                             std::optional<size_t> ignored_snapshot = std::nullopt);
  // The same, after prepare_for_writing().
  static Task<Rewrite> begin(File& file);
  // For a change that leaves the references to L2 tables and data as they are. It trusts the
  // refcounts as far as a writer does, and touches only those of the structures that it replaces.
  static Task<Rewrite> begin_small(File& file);

  File& file() const { return *file_; }
  // The header to be. Change it before commit().
  Header& header() { return header_; }
  void set_extension(ExtensionType type, ConstBytes data) {
    header_.set_extension(type, data);
    has_new_extensions_ = true;
  }
  // Writes a structure into free space.
  Task<HostOffset> store(ConstBytes bytes);
  // Stores a copy of an L1 table, cut or extended to `entries`.
  Task<HostOffset> copy_table(HostRange table, uint32_t entries);
  // Makes such a copy the active one.
  Task<> use_l1_table(HostRange table, uint32_t entries);

  // A caller that has no room may change structures in place before commit(), after one of these.
  // From this call until the commit ends, a crash leaves the image marked for repair.
  Task<> mark_dirty();
  // The same, and it counts what these L1 entries point to once more, so that they may be copied
  // into the active table. REQUIRES: require_no_new_refcounts() has passed.
  Task<> share(HostRange l1_entries);
  // From this call until the switch, a crash leaves the image without its bitmaps.
  Task<> suspend_bitmaps();

  // Fails with ENOSPC if commit() would need room for new refcount structures.
  void require_no_new_refcounts() const;

  // Leaves the image clean.
  Task<> commit();

 private:
  Rewrite(File& file, const Header& header);

  Task<> count_all_references(std::optional<size_t> ignored_snapshot);
  Task<HostRange> take(uint64_t bytes);
  bool can_keep_refcount_structures(const ClusterTally& tally) const;
  Task<> prepare(References& references);
  Task<> raise_refcounts(const ClusterTally& tally);
  Task<> lower_refcounts(const ClusterTally& tally);
  Task<> correct_flags_and_sync(References& references, bool copied);
  Task<> free_unused_space(const ClusterTally& used);

  File* file_;
  Header stored_;
  Header header_;
  // What the stored header refers to, and what has been stored since.
  FreeSpace space_;
  std::vector<HostRange> added_;
  std::optional<StoredRefcounts> refcounts_;  // absent if they have to be built anew
  // Present while the change is small: the references to the header and tables before it.
  std::optional<ClusterTally> old_metadata_;
  bool has_new_extensions_ = false;
};

// Returns false if `edit` has failed with NoRoom.
Task<bool> finds_room(Task<> edit);

// A Rewrite with no other change. Returns the header as it then is.
Task<Header> rebuild_refcounts(File& file, Header header);

// Does what a writer owes an image before changing it: refuses a corrupt one, clears the autoclear
// bits that it does not know, and repairs a dirty one. Returns the header as it then is.
Task<Header> prepare_for_writing(File& file);

}  // namespace diskport::qcow2
