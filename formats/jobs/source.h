#pragma once

#include "formats/image/image_volumes.h"
#include "formats/image/opened_image.h"

namespace diskport {

// What a conversion reads. Its damage errors include their remedy. Any call may block.
class ConversionSource : public Extractor {
 public:
  struct Request {
    StorageName path;  // "-" is standard input.
    OpenOptions open;
    VolumeChoice volume;  // If this is made, the volume is the only part.
    // The part that goes to standard output. It is read front to back, unless the source is a pipe.
    std::optional<std::string> part_in_order;
  };

  // An archive is read in one pass if its format and the request allow that.
  static Task<std::unique_ptr<ConversionSource>> open(const Request& request);

  // The name for messages.
  virtual const std::string& name() const = 0;
  // Every file that it reads from.
  virtual std::vector<FileId> files() const = 0;
  // The same files, or for a pipe none.
  virtual std::vector<LocationPtr> locations() const = 0;
  // Whether its data must stay private, whatever the permissions of those files.
  virtual bool is_secret() const = 0;
  // Returns null if it reads an archive in one pass.
  virtual const OpenedImage* image() const { return nullptr; }
  // Whether the ranges of each part come front to back, with no gaps.
  virtual bool is_in_order() const = 0;
  // Returns how many bytes have to be read for the selected parts, or File::kUnknownSize.
  virtual Task<uint64_t> bytes_to_read() = 0;
  virtual uint64_t bytes_read() const = 0;
  // This must be awaited before the source is destroyed, and does not fail. For a pipe, it tells
  // the runtime to stop.
  virtual Task<> close() { co_return; }
};

// Reads the image's disks at their offsets, which an archive needs an index for.
Task<std::unique_ptr<ConversionSource>> open_disk_source(const Location& location,
                                                         const ConversionSource::Request& request);

// Reads an archive front to back from `stored`, which may be compressed. `format` may be empty.
Task<std::unique_ptr<ConversionSource>> open_one_pass_source(std::shared_ptr<File> stored,
                                                             LocationPtr location,
                                                             std::string format);

}  // namespace diskport
