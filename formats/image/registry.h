// The formats that there are, by name and by content.
#pragma once

#include "formats/driver/driver.h"

namespace diskport {

std::vector<std::string_view> format_names();

// Null if there is none of that name.
const Driver* find_driver(std::string_view name);

// The first kProbeSize bytes of a file, padded with zeros.
Task<ByteVector> read_head(File& file);

// Raw if nothing else fits. Fails on formats that are known but not supported.
const Driver& probe_format(ConstBytes head, const std::string& file_name);

// Whether a file that starts with `head` would be taken for anything but a raw disk.
bool has_signature(ConstBytes head);

}  // namespace diskport
