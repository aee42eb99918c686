// The one pass over a compressed stream or an archive, and its cache.
#pragma once

#include "formats/image/probe.h"

namespace diskport {

// A file whose content can be read at any offset, now that it has an index.
struct IndexedFile {
  // Returns what is wrong with the file, or an empty string.
  std::string damage() const {
    return stream_damage + (stream_damage.empty() || scan.damage.empty() ? "" : "; within it, ") +
           scan.damage;
  }
  ImageFiles files(const ProbedFile& probed) const {
    return {.file = content,
            .named_files = probed.data_files,
            .index = index,
            .scan = {scan.map, scan.details, damage()}};
  }

  std::shared_ptr<File> content;     // The decompressed bytes.
  std::shared_ptr<IndexFile> index;  // Null if the stream has its own, and that is enough.
  Scan scan;
  std::string stream_damage;
  bool may_have_wrong_bytes = false;  // A checksum over the whole stream has failed.
  std::string stored_at;              // The name of the index, or empty if it is not kept.
};

struct IndexNeeded : ErrorWithCode<EAGAIN> {
  using ErrorWithCode::ErrorWithCode;
};

inline bool needs_index(const ProbedFile& probed) {
  return probed.codec != nullptr || probed.driver->traits().needs_scan;
}

// Takes the index from the cache or from beside the file, or else builds it and tries to keep it in
// the cache. May block for long.
Task<IndexedFile> index_file(const ProbedFile& probed, const OpenOptions& options);

// Does the same, but fails if the content may have wrong bytes and the user has not accepted that.
Task<IndexedFile> index_to_serve(const ProbedFile& probed, const OpenOptions& options);

}  // namespace diskport
