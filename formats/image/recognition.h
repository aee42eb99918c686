// Telling a file's format from its first and last sectors, and from its name.
//
// A guest can write anything to a raw disk, and must not be able to choose its format that way.
//
// - A file whose name can only be that of a raw disk is not probed at all.
// - In any other, a guest is not allowed to write a strong signature, such as that of qcow2. Under
//   another program it may have, so the names in a probed file are followed only if its own name
//   says that it has that format.
// - A weak signature, such as the header of a tar archive or a footer, is something that guests
//   write for good reasons. So it means nothing on a block device, in a range of a file or in a
//   file that may be a raw disk by its suffix, and may be written there.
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
// Whether such a file is an archive of any kind, is compressed or encrypted, or is a piece of one.
bool is_backup(const Location& location, ConstBytes head);
// `suffix` is that of the location's name, after any suffix of its compression has been removed.
bool heeds_weak_signatures(const Location& location, std::string_view suffix);
// Whether that holds for an uncompressed file by this name, or by the one that a link leads to.
bool may_heed_weak_signatures(const Location& location);
// Whether a file is in the driver's format, by a signature of any kind.
Task<bool> has_signature_of(const Driver& driver, File& file);

// Whether the name can only be that of a raw disk. One that ends in .img may also be an image's.
bool is_named_raw(const std::string& name);
// Whether that holds for the location's name, or for the one that a link leads to.
bool is_named_raw(const Location& location);
// Whether one of those two names stands for the driver's format.
bool is_named_as(const Driver& driver, const Location& location, std::string_view suffix);
// Returns the format that a name stands for, or null. A copy such as disk.img.bak has the format of
// its original.
const Driver* format_of_name(const std::string& name, std::string_view suffix);

}  // namespace diskport
