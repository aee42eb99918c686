#include "io/codec.h"

#include <libdeflate.h>
#include <zlib.h>
#include <zstd.h>

#include "io/c_handle.h"

namespace diskport {
namespace {

// Slower than libdeflate, but content with a stream that does not end where the output does.
bool inflate_prefix(ConstBytes in, Bytes out) {
  z_stream stream{};
  if (inflateInit2(&stream, -MAX_WBITS) != Z_OK) throw std::bad_alloc();
  stream.next_in = in.data();
  stream.avail_in = static_cast<uInt>(in.size());
  stream.next_out = out.data();
  stream.avail_out = static_cast<uInt>(out.size());
  inflate(&stream, Z_FINISH);
  inflateEnd(&stream);
  return stream.avail_out == 0;
}

}  // namespace

bool inflate_block(ConstBytes in, Bytes out) {
  thread_local const CHandle<libdeflate_decompressor, libdeflate_free_decompressor> decoder(
      allocated(libdeflate_alloc_decompressor()));
  size_t consumed = 0;
  return libdeflate_deflate_decompress_ex(decoder.get(), in.data(), in.size(), out.data(),
                                          out.size(), &consumed, nullptr) == LIBDEFLATE_SUCCESS ||
         inflate_prefix(in, out);
}

bool unzstd_block(ConstBytes in, Bytes out) {
  thread_local const CHandle<ZSTD_DCtx, ZSTD_freeDCtx> decoder(allocated(ZSTD_createDCtx()));
  while (!out.empty()) {
    const size_t frame = ZSTD_findFrameCompressedSize(in.data(), in.size());
    if (ZSTD_isError(frame) != 0) return false;
    const size_t made =
        ZSTD_decompressDCtx(decoder.get(), out.data(), out.size(), in.data(), frame);
    if (ZSTD_isError(made) != 0) return false;
    in = in.subspan(frame);
    out = out.subspan(made);
  }
  return true;
}

ByteVector zstd_block(ConstBytes in, int level) {
  thread_local const CHandle<ZSTD_CCtx, ZSTD_freeCCtx> encoder(allocated(ZSTD_createCCtx()));
  ByteVector out(ZSTD_compressBound(in.size()));
  const size_t made =
      ZSTD_compressCCtx(encoder.get(), out.data(), out.size(), in.data(), in.size(), level);
  if (ZSTD_isError(made) != 0) throw std::bad_alloc();  // the output always fits
  out.resize(made);
  return out;
}

}  // namespace diskport
