// The formats that there are. No other shared code knows any of them.
#pragma once

#include <functional>

#include "formats/driver/driver.h"

namespace diskport {

const std::vector<const Driver*>& all_drivers();
// Returns "qcow2, qed or raw", for a message about the formats that have some property.
std::string list_formats(const std::function<bool(const Driver&)>& has_property);
// Returns null if no format has that name or alias.
const Driver* find_driver(std::string_view name);

// Does the same for the recorded format of a backing file, which cannot be an archive.
const Driver* find_backing_driver(std::string_view name);
// Returns the driver for a file that has no signature.
const Driver& raw_driver();
// Returns the format whose files have this suffix, in any case, or null.
const Driver* find_driver_by_suffix(std::string_view suffix);

// Makes an empty file into a writable layer that lets the layers below it show through.
Task<std::shared_ptr<Layer>> create_overlay(std::shared_ptr<File> file, uint64_t size);

}  // namespace diskport
