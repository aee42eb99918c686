#pragma once

#include "formats/qcow2/free_space.h"
#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// An atomic change to the structure of an image that nobody is serving.
//
// New structures go into free space. commit() counts all references afresh, writes new refcounts
// into free space too, and switches to the whole with one write of the header. A crash leaves the
// old image or the new one. With no other change, this is the repair of refcounts.
class Rewrite {
 public:
  // Fails if the image has damage that new refcounts would not mend.
  static Task<Rewrite> begin(File& file, Header header);
  Rewrite(File& file, Header header, FreeSpace space)
      : file_(&file), stored_(header), header_(std::move(header)), space_(std::move(space)) {}

  // The header to be. Change it before commit().
  Header& header() { return header_; }
  // Writes a structure into free space, padded to whole clusters.
  Task<HostOffset> store(ConstBytes bytes);
  // Leaves the image clean.
  Task<> commit();

 private:
  Task<> write_refcounts(ClusterTally& tally);

  File* file_;
  Fields stored_;
  Header header_;
  FreeSpace space_;
};

}  // namespace diskport::qcow2
