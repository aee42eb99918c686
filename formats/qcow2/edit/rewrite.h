#pragma once

#include "formats/qcow2/edit/free_space.h"
#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// An atomic change to the structure of an image that nobody is serving.
//
// New structures go into free space. commit() counts all references afresh, writes new refcounts
// into free space too, and switches to the whole with one write of the header. A crash leaves the
// old image or the new one, with COPIED flags to repair at most.
class Rewrite {
 public:
  // The error code for damage that new refcounts would not mend.
  static constexpr int kBeyondRepair = EUCLEAN;

  static Task<Rewrite> begin(File& file, Header header,
                             std::optional<size_t> ignored_snapshot = std::nullopt);
  // The same, after prepare_for_writing().
  static Task<Rewrite> begin(File& file);
  Rewrite(File& file, Header header, FreeSpace space)
      : file_(&file), stored_(header), header_(std::move(header)), space_(std::move(space)) {}

  File& file() const { return *file_; }
  // The header to be. Change it before commit().
  Header& header() { return header_; }
  void set_extension(ExtensionType type, ConstBytes data) {
    header_.set_extension(type, data);
    has_new_extensions_ = true;
  }
  // Writes a structure into free space, padded to whole clusters.
  Task<HostOffset> store(ConstBytes bytes);
  // Stores a copy of an L1 table, cut or extended to `entries`.
  Task<HostOffset> copy_table(HostRange table, uint32_t entries);
  // Makes such a copy the active one.
  Task<> use_l1_table(HostRange table, uint32_t entries);
  // Leaves the image clean.
  Task<> commit();

 private:
  Task<> write_refcounts(ClusterTally& tally);
  Task<> give_back_space(const ClusterTally& used);

  File* file_;
  Fields stored_;
  Header header_;
  FreeSpace space_;
  bool has_new_extensions_ = false;
};

// A Rewrite with no other change. Yields the header as it then is.
Task<Header> rebuild_refcounts(File& file, Header header);

// Does what a writer owes an image before changing it: refuses a corrupt one, clears the autoclear
// bits that it does not know, and repairs a dirty one. Yields the header as it then is.
Task<Header> prepare_for_writing(File& file);

}  // namespace diskport::qcow2
