// Finding the files of a backing chain, and their formats.
#pragma once

#include "formats/driver/driver.h"
#include "formats/image/data_files.h"
#include "formats/image/open_options.h"

namespace diskport {

class StreamCodec;

inline constexpr size_t kMaxChainDepth = 1000;

// One file of a chain, of which only the headers have been read.
struct ProbedFile {
  const std::string& name() const { return location->name(); }
  // False for a compressed file whose size only a whole pass can tell.
  bool knows_all_sizes() const;
  // ".vma" for backup.vma, and for backup.vma.zst if that is compressed.
  std::string inner_suffix() const;
  // What the driver reads the headers from.
  ImageFiles header_files() const { return {.file = headers, .named_files = data_files}; }
  // Opens the data files that the headers list. May block.
  void open_data_files() const { data_files->open_listed(image_info.data_files); }

  LocationPtr location;
  std::shared_ptr<File> stored;
  std::shared_ptr<DataFiles> data_files;
  const StreamCodec* codec = nullptr;  // if the file is compressed
  std::shared_ptr<File> headers;       // `stored`, or for reading it front to back if compressed
  const Driver* driver = nullptr;
  bool was_probed = false;
  bool writable = false;
  ImageInfo image_info;
};

// Reads only the headers of the file at `location`. May block.
Task<ProbedFile> probe_top_file(const Location& location, const OpenOptions& options);

// The top layer, open for writing. Fails if it is compressed or an archive.
Task<ProbedFile> open_for_change(const Location& location, OpenOptions options);

// Appends the file at `location` and then its backing files, so that after a failure `layers` holds
// those that were found. May block.
Task<> probe_chain(const Location& location, const OpenOptions& options,
                   std::vector<ProbedFile>& probed_files);

// Returns the whole chain, without taking a lock. May block.
Task<std::vector<ProbedFile>> peek_at_chain(const Location& location, OpenOptions options);

std::vector<FileId> files_of(const std::vector<ProbedFile>& probed_files);

}  // namespace diskport
