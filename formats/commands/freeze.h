#pragma once

#include "formats/block/frozen_view.h"
#include "formats/image/opened_image.h"
#include "formats/image/servers.h"

namespace diskport {

// A view that is to be made of an image which is open for writing.
struct Freezing {
  const OpenedImage* image = nullptr;
  ViewRequest request;
  std::shared_ptr<File> scratch;  // An empty file, for what is overwritten from now on.

  std::shared_ptr<FrozenView> view{};
  bool follows_bitmap = false;  // The view shows only what is dirty in the request's bitmap.
};

// Makes the views, all of the same moment. May block.
// REQUIRES: the images differ, and none is edited meanwhile. A snapshot is not deleted while it has
// a view.
Task<> freeze(std::span<Freezing> freezings);

}  // namespace diskport
