// Finding the files of a backing chain, and their formats.
#pragma once

#include "formats/driver/driver.h"
#include "formats/image/data_files.h"
#include "formats/image/open_options.h"

namespace diskport {

class StreamCodec;

inline constexpr size_t kMaxChainDepth = 1000;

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
  void open_data_files() const { data_files->open_listed(image_info.data_files); }

  LocationPtr location;
  std::shared_ptr<File> stored;  // The file as it is stored, compressed or not.
  std::shared_ptr<DataFiles> data_files;
  const StreamCodec* codec = nullptr;  // Null unless the file is compressed.
  // The same as `stored`, or for a compressed file its content, to be read front to back.
  std::shared_ptr<File> headers;
  const Driver* driver = nullptr;
  bool was_probed = false;
  bool writable = false;
  ImageInfo image_info;
};

// All of these may block.

// Recognises the format of the file at `location`, opens it and reads its headers. For a directory
// that has a manifest, it takes that.
Task<ProbedFile> probe_top_file(const Location& location, const OpenOptions& options);

// Does the same, and opens the file for writing. Fails if it is compressed or an archive.
Task<ProbedFile> open_for_change(const Location& location, OpenOptions options);

// Appends the file at `location` and then its backing files, and opens their data files. After a
// failure, `probed_files` holds those that were found.
Task<> probe_chain(const Location& location, const OpenOptions& options,
                   std::vector<ProbedFile>& probed_files);

// Does the same for a chain whose top file is already in `probed_files`.
Task<> probe_backing_files(const OpenOptions& options, std::vector<ProbedFile>& probed_files);

// Returns the whole chain, without taking a lock.
Task<std::vector<ProbedFile>> peek_at_chain(const Location& location, OpenOptions options);

// Returns the IDs of the files and of their data files.
std::vector<FileId> files_of(const std::vector<ProbedFile>& probed_files);

}  // namespace diskport
