// Changing the structure of an image, whether it is at rest or in use. All of these may block.
#pragma once

#include "formats/image/opened_image.h"
#include "formats/image/servers.h"

namespace diskport {

// Fails if an image of this format has no such things as the edit is about.
void require_support(const Driver& driver, const std::string& file_name, const ImageEdit& edit);

// Edits the image, or has its server do that.
Task<EditResult> edit_image(const Location& location, const ImageEdit& edit, OpenOptions options);

// Holds all requests, closes the top layer, edits its file and opens it again. The disks stay the
// same objects. `image` is brought up to date even if the edit fails.
// REQUIRES: `image.top` is set, and no other call of this is in progress. If the edit changes the
// content, no client is connected.
Task<EditResult> edit_in_use(OpenedImage& image, const ImageEdit& edit);

// Does the same for any change that leaves the disk's content as it is. It may change `image.top`.
Task<> rework_in_use(OpenedImage& image, std::function<Task<>()> change);

// Holds all requests, flushes `successor`, and calls `commit`. Unless one of those fails, the disk
// then goes on in the successor's file, and the old file is closed.
// REQUIRES: the same as above. The successor has the same content once no change is in flight.
Task<> switch_in_use(OpenedImage& image, OpenedImage successor, std::function<void()> commit);

}  // namespace diskport
