// Finding out what one file is.
#pragma once

#include "formats/driver/driver.h"
#include "formats/image/data_files.h"
#include "formats/image/open_options.h"

namespace diskport {

class StreamCodec;

// One file of a backing chain. Its format is known, and only its headers have been read.
struct ProbedFile {
  const std::string& name() const { return location->name(); }
  // Returns false if only a pass over the whole file can tell its parts or their sizes.
  bool knows_all_sizes() const;
  // Returns ".vma" for backup.vma, and also for backup.vma.zst if that is compressed.
  std::string inner_suffix() const;
  // Returns the files from which the driver reads the headers.
  ImageFiles header_files() const { return {.file = headers, .named_files = data_files}; }
  // Opens the data files that the headers list. May block.
  void open_data_files() const;
  // Whether its headers name other files, and may have been written by a guest.
  bool has_untrusted_names() const;
  void require_trusted_names() const;

  LocationPtr location;
  std::shared_ptr<File> stored;  // The file as it is stored, compressed or not.
  std::shared_ptr<DataFiles> data_files;
  const StreamCodec* codec = nullptr;  // Null unless the file is compressed.
  // The same as `stored`, or for a compressed file its content, to be read front to back.
  std::shared_ptr<File> headers;
  ByteVector head;  // The start of `headers`, if probing has read it.
  const Driver* driver = nullptr;
  bool was_probed = false;
  bool may_be_raw_disk = false;  // Nothing but its content says which format it has.
  bool writable = false;
  ImageInfo image_info;
};

// All of these may block.

// Opens the file with no lock, for a look at its signature.
std::shared_ptr<File> open_to_peek(const Location& location);
// Opens and locks the file, and reads its headers. This comes after probing, because the format
// decides whether the file is opened for writing.
Task<> read_headers(ProbedFile& probed, const OpenOptions& options);

// Recognises the format of the file at `location`, opens it and reads its headers. For a directory
// that has a manifest, it takes that.
Task<ProbedFile> probe_top_file(const Location& location, const OpenOptions& options);

// Does the same, and opens the file for writing. Fails if it is compressed or an archive.
Task<ProbedFile> open_for_change(const Location& location, OpenOptions options);

}  // namespace diskport
