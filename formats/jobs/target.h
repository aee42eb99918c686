#pragma once

#include "formats/commands/create.h"

namespace diskport {

// Where a conversion puts one part. Any call may block.
class ConversionTarget {
 public:
  virtual ~ConversionTarget() = default;

  // Whether writing destroys data, which a failure would then not bring back.
  virtual Task<bool> overwrites_data() { co_return false; }
  // Calls may overlap in time, but their ranges do not.
  virtual Task<> write(std::span<const PartRange> ranges) = 0;
  // Makes everything durable.
  // REQUIRES: the whole part has been written and verified.
  virtual Task<> close() = 0;
  // Gives the result its name, if it has none yet.
  // REQUIRES: close() has succeeded.
  virtual void publish() {}
};

// A target that takes each range by itself.
class RangeTarget : public ConversionTarget {
 public:
  Task<> write(std::span<const PartRange> ranges) final {
    std::vector<Task<>> writes;
    writes.reserve(ranges.size());
    for (const PartRange& range : ranges) writes.push_back(write_range(range));
    co_await when_all(writes);
  }

 private:
  virtual Task<> write_range(PartRange range) = 0;
};

using TargetPtr = std::unique_ptr<ConversionTarget>;

// Creates a sparse image, which disappears unless it is published.
Task<TargetPtr> make_image_target(NewImage image, const Driver& driver, FileOptions file_options,
                                  bool compresses);

// Creates a device that is missing, if its storage can. Fails for one that exists, unless it may be
// overwritten.
void prepare_device(const Location& location, uint64_t size, bool overwrite);
void require_device_size(const std::string& name, uint64_t size, uint64_t needed);

// Overwrites the start of a block device with a raw disk.
TargetPtr make_device_target(const Location& location, const NewImage& image,
                             FileOptions file_options);

// Writes raw bytes to standard output as they come.
// REQUIRES: the calls of write() are made in the order of their ranges, and leave no gaps.
TargetPtr make_stdout_target();

// Collects raw bytes in a scratch file, and sends them to standard output when they are complete.
Task<TargetPtr> make_spooled_stdout_target(uint64_t size);

}  // namespace diskport
