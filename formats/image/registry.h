// The formats that there are, by name and by content. No other shared code knows any of them.
#pragma once

#include <functional>

#include "formats/driver/driver.h"

namespace diskport {

const std::vector<const Driver*>& all_drivers();
// Returns "qcow2, qed or raw", for a message about the formats that have some property.
std::string list_formats(const std::function<bool(const Driver&)>& has_property);
// Returns null if there is no format of that name.
const Driver* find_driver(std::string_view name);

// Does the same for the recorded format of a backing file, which cannot be an archive.
const Driver* find_backing_driver(std::string_view name);
// Returns the driver for a file that has no signature.
const Driver& raw_driver();

// Returns the first kProbeSize bytes of a file, padded with zeros.
Task<ByteVector> read_head(File& file);

// Returns the raw driver if no other recognises `head`. Fails for formats that are known but not
// supported.
const Driver& probe_format(ConstBytes head, const std::string& file_name);

// Fails if a file that has no signature has a suffix that promises more than a raw disk.
void require_suffix_of_raw_disk(std::string_view suffix, const std::string& file_name);
// Whether a file that starts with `head` would be taken for anything but a raw disk.
bool has_signature(ConstBytes head);

// Makes an empty file into a writable layer that lets the layers below it show through.
Task<std::shared_ptr<Layer>> create_overlay(std::shared_ptr<File> file, uint64_t size);

}  // namespace diskport
