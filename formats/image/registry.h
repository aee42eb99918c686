// The formats that there are. No other shared code knows any of them.
#pragma once

#include <functional>

#include "formats/driver/driver.h"
#include "io/crypto/secret.h"

namespace diskport {

const std::vector<const Driver*>& all_drivers();
// Returns "qcow2, qed or raw", for a message about the formats that have some property.
std::string list_formats(const std::function<bool(const Driver&)>& has_property);
// Returns null if no format has that name or alias.
const Driver* find_driver(std::string_view name);

// An image records its backing file's format with this before it if QEMU would misread that file.
// QEMU then does not know the format, and refuses the image.
inline constexpr std::string_view kOwnFormatPrefix = "diskport-";

// Like find_driver(), for the recorded format of a backing file, which cannot be an archive.
const Driver* find_backing_driver(std::string_view name);
// Returns the driver for a file that has no signature.
const Driver& raw_driver();
// Returns the format whose files have this suffix, in any case, or null.
const Driver* find_driver_by_suffix(std::string_view suffix);

// Makes a file into a writable layer that lets the layers below it show through. The file is empty,
// or has been such a layer. Its data is encrypted unless the key is empty.
Task<std::shared_ptr<Layer>> open_overlay(std::shared_ptr<File> file, uint64_t size,
                                          const Secret& key);
// Returns a random key, or an empty one unless the data `is_secret`.
Secret new_overlay_key(bool is_secret);

}  // namespace diskport
