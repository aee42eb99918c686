#include "io/base/compression.h"

#include <libdeflate.h>
#include <zstd.h>

#include <boost/crc.hpp>

#include "io/base/c_handle.h"
#include "io/base/inflater.h"

namespace diskport {

namespace {

libdeflate_decompressor* deflate_decoder_of_thread() {
  thread_local const CHandle<libdeflate_decompressor, libdeflate_free_decompressor> decoder(
      allocated(libdeflate_alloc_decompressor()));
  return decoder.get();
}

ZSTD_DCtx* zstd_decoder_of_thread() {
  thread_local const CHandle<ZSTD_DCtx, ZSTD_freeDCtx> decoder(allocated(ZSTD_createDCtx()));
  return decoder.get();
}

}  // namespace

bool inflate_block(ConstBytes in, Bytes out) {
  size_t consumed = 0;
  // libdeflate is faster, but refuses a stream that does not end where the output does. zlib
  // accepts it.
  return libdeflate_deflate_decompress_ex(deflate_decoder_of_thread(), in.data(), in.size(),
                                          out.data(), out.size(), &consumed,
                                          nullptr) == LIBDEFLATE_SUCCESS ||
         Inflater(Inflater::kRaw).fill(in, out);
}

bool unzstd_block(ConstBytes in, Bytes out) {
  while (!out.empty()) {
    const size_t frame = ZSTD_findFrameCompressedSize(in.data(), in.size());
    if (ZSTD_isError(frame) != 0) return false;
    const size_t made =
        ZSTD_decompressDCtx(zstd_decoder_of_thread(), out.data(), out.size(), in.data(), frame);
    if (ZSTD_isError(made) != 0) return false;
    in = in.subspan(frame);
    out = out.subspan(made);
  }
  return true;
}

std::optional<size_t> decode_zlib(ConstBytes in, Bytes out) {
  size_t consumed = 0;
  size_t made = 0;
  const libdeflate_result result = libdeflate_zlib_decompress_ex(
      deflate_decoder_of_thread(), in.data(), in.size(), out.data(), out.size(), &consumed, &made);
  return result == LIBDEFLATE_SUCCESS ? std::optional(made) : std::nullopt;
}

std::optional<size_t> decode_zstd(ConstBytes in, Bytes out) {
  const size_t made =
      ZSTD_decompressDCtx(zstd_decoder_of_thread(), out.data(), out.size(), in.data(), in.size());
  return ZSTD_isError(made) == 0 ? std::optional(made) : std::nullopt;
}

ByteVector zstd_block(ConstBytes in, int level) {
  thread_local const CHandle<ZSTD_CCtx, ZSTD_freeCCtx> encoder(allocated(ZSTD_createCCtx()));
  ByteVector out(ZSTD_compressBound(in.size()));
  const size_t made =
      ZSTD_compressCCtx(encoder.get(), out.data(), out.size(), in.data(), in.size(), level);
  if (ZSTD_isError(made) != 0) throw std::bad_alloc();  // The output always fits.
  out.resize(made);
  return out;
}

// libdeflate is faster, but has only a window of 32 KiB.
ByteVector deflate_block(ConstBytes in, int window_bits) {
  z_stream stream{};
  if (deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, -window_bits, MAX_MEM_LEVEL,
                   Z_DEFAULT_STRATEGY) != Z_OK)
    throw std::bad_alloc();
  const CHandle<z_stream, deflateEnd> owner(&stream);
  ByteVector out(deflateBound(&stream, in.size()));
  stream.next_in = in.data();
  stream.avail_in = static_cast<uInt>(in.size());
  stream.next_out = out.data();
  stream.avail_out = static_cast<uInt>(out.size());
  const int result = deflate(&stream, Z_FINISH);
  DISKPORT_ASSERT(result == Z_STREAM_END);
  out.resize(stream.total_out);
  return out;
}

uint32_t crc32_of(ConstBytes bytes, uint32_t before) {
  return bytes.empty() ? before : libdeflate_crc32(before, bytes.data(), bytes.size());
}

uint32_t crc32c_of(ConstBytes bytes) {
  boost::crc_optimal<32, 0x1edc6f41, UINT32_MAX, UINT32_MAX, true, true> crc;
  crc.process_bytes(bytes.data(), bytes.size());
  return crc.checksum();
}

}  // namespace diskport
