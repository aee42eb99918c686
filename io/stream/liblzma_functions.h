#pragma once

#include <lzma.h>

#include "io/base/bytes.h"
#include "io/base/shared_library.h"

namespace diskport::xz {

// A decoder takes about as much memory as its dictionary, which is 64 MiB for `xz -9`.
inline constexpr uint64_t kMaxDictionarySize = 256 * kMiB;

struct Liblzma {
  SharedLibrary library{"liblzma.so.5", "liblzma5"};
  DISKPORT_IMPORT(lzma_block_buffer_decode);
  DISKPORT_IMPORT(lzma_block_compressed_size);
  DISKPORT_IMPORT(lzma_block_header_decode);
  DISKPORT_IMPORT(lzma_code);
  DISKPORT_IMPORT(lzma_end);
  DISKPORT_IMPORT(lzma_file_info_decoder);
  DISKPORT_IMPORT(lzma_filters_free);
  DISKPORT_IMPORT(lzma_index_end);
  DISKPORT_IMPORT(lzma_index_iter_init);
  DISKPORT_IMPORT(lzma_index_iter_next);
  DISKPORT_IMPORT(lzma_raw_decoder_memusage);
  DISKPORT_IMPORT(lzma_stream_decoder);
};

inline const Liblzma& liblzma() {
  static const Liblzma functions;
  return functions;
}

// Owns the state of one of liblzma's decoders.
class LzmaStream : public lzma_stream {
 public:
  LzmaStream() : lzma_stream(), functions_(liblzma()) {}
  LzmaStream(const LzmaStream&) = delete;
  LzmaStream& operator=(const LzmaStream&) = delete;
  ~LzmaStream() { functions_.lzma_end(this); }

  // Returns liblzma's status. avail_in and avail_out say what is left.
  lzma_ret run(ConstBytes in, Bytes out) {
    next_in = in.data();
    avail_in = in.size();
    next_out = out.data();
    avail_out = out.size();
    const lzma_ret status = functions_.lzma_code(this, LZMA_RUN);
    if (status == LZMA_MEM_ERROR) throw std::bad_alloc();
    return status;
  }

 private:
  const Liblzma& functions_;
};

}  // namespace diskport::xz
