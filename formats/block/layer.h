#pragma once

#include <algorithm>

#include "io/async/task.h"
#include "io/base/offset.h"
#include "io/file/file.h"

namespace diskport {

class DataCipher;
class LayerWriter;

// A range of one layer whose bytes share one state.
struct Extent {
  enum Kind : uint8_t {
    kData,         // the bytes at `host` in `file`
    kZero,         // zeros, whatever the layers below hold
    kUnallocated,  // whatever the layers below hold
    kEncoded,      // what the layer's decoder makes of `token`
    kLost,         // nothing: the image is damaged here
  };

  static Extent of(Kind kind, uint64_t length) { return {.kind = kind, .length = length}; }
  static Extent data(File& file, HostOffset host, uint64_t length) {
    return {.kind = kData, .length = length, .file = &file, .host = host};
  }

  // Appends `next` if it has the same state and, for data, follows directly in the same file.
  // Returns whether it did.
  bool absorb(const Extent& next) {
    if (kind != next.kind || kind == kEncoded || is_shared != next.is_shared ||
        has_storage != next.has_storage ||
        (kind == kData && (file != next.file || host + length != next.host))) {
      return false;
    }
    length += next.length;
    return true;
  }

  // Returns at most `max_length` bytes of this extent, starting `skip` bytes into it.
  // REQUIRES: skip <= length.
  Extent subrange(uint64_t skip, uint64_t max_length) const {
    Extent rest = *this;
    rest.host += skip;
    rest.length = std::min(length - skip, max_length);
    return rest;
  }

  // Whether the file holds the bytes as they are, neither encoded nor encrypted.
  bool is_plain_data() const { return kind == kData && cipher == nullptr; }
  bool is_overwritable() const { return kind == kData && !is_shared; }

  Kind kind = kUnallocated;
  bool is_shared = false;    // kData: others refer to these bytes, so a write must copy them
  bool has_storage = false;  // kZero: a cluster is allocated for it
  uint64_t length = 0;
  File* file = nullptr;
  HostOffset host{};
  const DataCipher* cipher = nullptr;  // kData: the file holds it encrypted
  uint64_t token = 0;                  // kEncoded: only the layer's decoder knows its meaning
};

// Produces bytes that no file holds as they are, such as those of a compressed cluster.
class ExtentDecoder {
 public:
  virtual ~ExtentDecoder() = default;

  // Fills `into` from the kEncoded extent that Layer::map() returned for `offset`.
  virtual Task<> decode(uint64_t token, GuestOffset offset, Bytes into) = 0;
};

// One layer of a disk. A driver only says where bytes are; BackingChain and Disk move them.
// Calls may come from any event loop.
class Layer {
 public:
  struct Traits {
    // The file's holes are the format's only record of what is allocated.
    bool holes_mean_unallocated = false;
    // A freed cluster of the file may be given to another range of the disk, once
    // File::try_detach_spliced() has succeeded for it.
    bool reuses_clusters = false;
    // Even zeros must be stored, because other programs read the data file as a raw disk.
    bool maps_every_cluster = false;
    // The data is stored in a different file from the metadata.
    bool has_data_file = false;
    bool is_encrypted = false;
  };

  virtual ~Layer() = default;

  virtual const std::string& name() const = 0;
  virtual uint64_t size() const = 0;
  virtual Traits traits() const { return {}; }

  // Returns the extent at `offset`, of 1 to `length` bytes.
  // REQUIRES: the range is not empty, is within size(), and is not being remapped by a writer.
  virtual Task<Extent> map(GuestOffset offset, uint64_t length) = 0;
  // Returns null if map() never returns a kEncoded extent.
  virtual ExtentDecoder* decoder() { return nullptr; }
  // Returns null if the layer is read-only.
  virtual LayerWriter* writer() { return nullptr; }
};

}  // namespace diskport
