// Telling a file's format from its first and last sectors, and from its name.
//
// A guest can write anything to a raw disk, and must not be able to choose its format that way. It
// is never allowed to write a strong signature, such as that of qcow2. A weak one, such as the
// header of a tar archive or a footer, is something that guests write for good reasons. So it means
// nothing on a block device, in a range of a file or in a file that is named as a raw disk, and may
// be written there.
#pragma once

#include "formats/driver/driver.h"
#include "io/file/location.h"

namespace diskport {

// These return kProbeSize bytes, padded with zeros.
Task<ByteVector> read_head(File& file);
Task<ByteVector> read_tail(File& file);

// Returns the format that has a strong signature in `head`, or else raw. Fails for formats that are
// known but not supported.
const Driver& probe_format(ConstBytes head, const std::string& file_name);
// Returns the format that has a weak signature in either, or else raw. `tail` may be empty.
const Driver& guess_format(ConstBytes head, ConstBytes tail);
// Whether a file that starts with `head` would always be taken for something other than a raw disk.
bool has_strong_signature(ConstBytes head);
// `suffix` is that of the location's name, after any suffix of its compression has been removed.
bool heeds_weak_signatures(const Location& location, std::string_view suffix);
// Whether that holds for an uncompressed file by this name, or by the one that a link leads to.
bool may_heed_weak_signatures(const Location& location);
// Whether a file is in the driver's format, by a signature of any kind.
Task<bool> has_signature_of(const Driver& driver, File& file);

// Fails if a file that has no signature has a name that promises something other than a raw disk.
void require_name_of_raw_disk(const std::string& file_name, std::string_view suffix);

}  // namespace diskport
