#pragma once

#include "formats/qcow2/edit/free_space.h"
#include "formats/qcow2/edit/stored_refcounts.h"
#include "formats/qcow2/header.h"
#include "io/base/error.h"

namespace diskport::qcow2 {

class References;

// An atomic edit of the structure of an image that nobody is serving. The caller stores new
// structures in free space and changes header() to point to them. commit() then does the rest:
//
//   1. It marks the image dirty, raises refcounts and clears COPIED flags, so that the file is
//      safe under both the old header and the new one.
//   2. It writes the new header. This is called the switch.
//   3. It lowers refcounts, sets COPIED flags and marks the image clean.
//
// A crash leaves the old image or the new one, with at most leaks and COPIED flags to repair.
// Refcounts change in place, unless their own table or blocks are damaged or too small.
class Rewrite {
 public:
  // The image has damage that rebuilding its refcounts would not repair.
  struct BeyondRepair : ErrorWithCode<EUCLEAN> {
    using ErrorWithCode::ErrorWithCode;
  };

  // Space ran out before the switch, so the image is still the old one.
  struct NoRoom : Error {
    explicit NoRoom(const Error& cause) : Error(cause) {}
  };

  // Begins an edit of any kind. It counts all references, so the commit also repairs the refcounts.
  // The L1 table of the snapshot with index `ignored_snapshot` is not followed.
  // REQUIRES: `header` is the header in the file.
  static Task<Rewrite> begin(File& file, Header header,
                             std::optional<size_t> ignored_snapshot = std::nullopt);
  // Calls prepare_for_writing(), and then begins an edit of any kind.
  static Task<Rewrite> begin(File& file);
  // Does the same for a revert, which is the one edit that accepts a half-reverted image.
  static Task<Rewrite> begin_revert(File& file);
  // Begins a small edit: one that leaves the references to L2 tables and data as they are. It makes
  // only the check that a writer makes at open, and changes only the refcounts of the structures
  // that it adds or replaces. If that check finds corruption, this is the same as begin().
  static Task<Rewrite> begin_small(File& file);

  File& file() const { return *file_; }
  // Returns the new header, for the caller to change before commit(). Its extensions must be
  // changed through set_extension().
  Header& header() { return header_; }
  // REQUIRES: the image has version 3.
  void set_extension(ExtensionType type, ConstBytes data) {
    header_.set_extension(type, data);
    has_new_extensions_ = true;
  }
  // Writes a structure into free space and returns its offset, or 0 if it is empty. Throws NoRoom
  // if the storage is full.
  Task<HostOffset> store(ConstBytes bytes);
  // Keeps store() away from clusters that only the new header will lead to.
  // REQUIRES: the edit is not small.
  void keep(HostRange clusters) { space_.mark_taken(clusters); }
  // Stores a copy of an L1 table, truncated or padded with zeros to `entries` entries.
  Task<HostOffset> copy_table(HostRange table, uint32_t entries);
  // Stores such a copy, and makes it the active L1 table of the new header.
  Task<> use_l1_table(HostRange table, uint32_t entries);

  // The next four functions are for a caller that has no room for new structures, and changes the
  // old ones in place before commit(). Each of them syncs.
  //
  // Marks the image dirty, so that a crash before the end of commit() leads to a rebuild of its
  // refcounts. Version 2 has no such mark.
  Task<> mark_dirty();
  // Marks the image dirty, and adds a reference to all that these L1 entries of a snapshot lead to,
  // so that they may be copied into the active table.
  // REQUIRES: the edit was started by begin(), and require_no_new_refcounts() has passed.
  Task<> share(HostRange l1_entries);
  // Marks the image as half reverted until the switch.
  Task<> mark_half_reverted();
  // Marks the bitmaps as inconsistent until the switch. A crash before then loses all of them.
  Task<> suspend_bitmaps();

  // Fails with ENOSPC if commit() would need room for new refcount structures.
  void require_no_new_refcounts() const;

  // Switches to the new header, and leaves the image marked neither dirty nor corrupt. Throws
  // NoRoom if space runs out before the switch.
  // REQUIRES: it has not been called before.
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
  Header stored_;  // the header in the file, until the switch
  Header header_;  // the new header
  // Knows the clusters that the old header leads to, and those that have been taken from it since.
  // In a small edit it knows only those in old_metadata_.
  FreeSpace space_;
  std::vector<HostRange> added_;  // what was stored while the edit was small, in ascending order
  std::optional<StoredRefcounts> refcounts_;  // absent if they have to be rebuilt
  // The references to the header and tables before the edit. It is present only while the edit is
  // small, and refcounts_ is then present too.
  std::optional<ClusterTally> old_metadata_;
  bool has_new_extensions_ = false;
  bool may_have_clear_flags_ = false;
};

// Runs `edit`. Returns false if it throws NoRoom, and true if it succeeds.
Task<bool> finds_room(Task<> edit);

// Makes the refcounts and COPIED flags match the references, and returns the resulting header.
Task<Header> rebuild_refcounts(File& file, Header header);

// An unknown autoclear bit vouches for data that this program does not keep up to date, so it must
// be durably cleared before anything else is written. Returns the resulting header.
Task<Header> clear_unknown_autoclear_bits(File& file, Header header);

// Does what the format requires before an image is changed: refuses one that is marked corrupt or
// half reverted, clears unknown autoclear bits, and repairs one that is marked dirty. Returns the
// resulting header.
Task<Header> prepare_for_writing(File& file);
Task<Header> prepare_for_writing(File& file, const Header& header);

}  // namespace diskport::qcow2
