#include "formats/block/data_cipher.h"

#include "io/async/offload.h"
#include "io/base/buffer.h"

namespace diskport {
namespace {

constexpr uint64_t kCipherPieceSize = 256 * kKiB;
// Up to here, handing the work to another thread would cost more than the work.
constexpr uint64_t kMaxInPlaceCipherSize = 32 * kKiB;

// Runs `step(done, length)` on pieces that are either whole sectors or within one sector.
template <typename Step>
Task<> in_pieces(HostOffset host, uint64_t length, Step step) {
  const size_t max_parallel = std::min<size_t>(core_count(), 16);
  std::vector<Task<>> pieces;
  for (uint64_t done = 0; done < length;) {
    const uint64_t skew = (host + done).within(kSectorSize);
    const uint64_t rest = length - done;
    const uint64_t piece = skew != 0 || rest < kSectorSize
                               ? std::min(rest, kSectorSize - skew)
                               : std::min(align_down(rest, kSectorSize), kCipherPieceSize);
    pieces.push_back(step(done, piece));
    done += piece;
    if (done < length && pieces.size() < max_parallel) continue;
    co_await when_all(pieces);
    pieces.clear();
  }
}

template <typename Work>
Task<> compute_if_large(uint64_t size, Work work) {
  if (size > kMaxInPlaceCipherSize) {
    co_await run_compute(work);
  } else {
    work();
  }
}

}  // namespace

Task<> DataCipher::read(File& file, HostOffset host, GuestOffset guest, Bytes into) const {
  return in_pieces(host, into.size(), [=, this, &file](uint64_t done, uint64_t length) {
    return read_piece(file, host + done, guest + done, into.subspan(done, length));
  });
}

Task<> DataCipher::write(File& file, HostOffset host, GuestOffset guest, ConstBytes data) const {
  return in_pieces(host, data.size(), [=, this, &file](uint64_t done, uint64_t length) {
    return write_piece(file, host + done, guest + done, data.subspan(done, length));
  });
}

Task<> DataCipher::read_piece(File& file, HostOffset host, GuestOffset guest, Bytes into) const {
  const Buffer sector = into.size() < kSectorSize ? Buffer(kSectorSize) : Buffer();
  const Bytes whole = sector.empty() ? into : sector.bytes();
  co_await file.read(host.aligned_down(kSectorSize), whole);
  co_await compute_if_large(whole.size(),
                            [&] { sectors_->decrypt(sector_number(host, guest), whole, whole); });
  if (!sector.empty()) copy_bytes(whole.subspan(host.within(kSectorSize), into.size()), into);
}

Task<> DataCipher::write_piece(File& file, HostOffset host, GuestOffset guest,
                               ConstBytes data) const {
  const Buffer encrypted(std::max(data.size(), kSectorSize));
  if (data.size() < kSectorSize) {
    co_await read_piece(file, host.aligned_down(kSectorSize), guest, encrypted.bytes());
    copy_bytes(data, encrypted.bytes().subspan(host.within(kSectorSize)));
    data = encrypted.bytes();
  }
  co_await compute_if_large(
      data.size(), [&] { sectors_->encrypt(sector_number(host, guest), data, encrypted.bytes()); });
  co_await file.write(host.aligned_down(kSectorSize), encrypted.bytes());
}

}  // namespace diskport
