#include "io/file/joined_file.h"

#include <algorithm>

#include "io/file/pipe.h"

namespace diskport {
namespace {

class JoinedFile final : public File {
 public:
  JoinedFile(std::string name, std::vector<FilePiece> pieces)
      : name_(std::move(name)), pieces_(std::move(pieces)) {
    for (const FilePiece& piece : pieces_) {
      starts_.push_back(size_);
      size_ += piece.length;
      finds_holes_quickly_ &= !piece.file || piece.file->finds_holes_quickly();
      is_decoded_ |= piece.file && piece.file->is_decoded();
    }
  }

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return size_; }
  bool finds_holes_quickly() const override { return finds_holes_quickly_; }
  bool is_decoded() const override { return is_decoded_; }

  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    size_t done = 0;
    while (done < into.size() && offset.value() + done < size_) {
      const Span span = span_at(offset + done, into.size() - done);
      const Bytes destination = into.subspan(done, span.length);
      size_t got = destination.size();
      if (span.file == nullptr) {
        zero_bytes(destination);
      } else {
        got = co_await span.file->read_some(span.offset, destination);
      }
      done += got;
      if (got < destination.size()) break;
    }
    co_return done;
  }

  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override {
    if (offset.value() >= size_) co_return FileExtent{.length = length, .is_hole = false};
    const Span span = span_at(offset, length);
    if (span.file == nullptr) co_return FileExtent{.length = span.length, .is_hole = true};
    co_return co_await span.file->extent_at(span.offset, span.length);
  }

  ReadableExtent readable_extent(HostOffset offset, uint64_t length) const override {
    if (offset.value() >= size_) return {.length = length, .is_lost = true};
    const Span span = span_at(offset, length);
    if (span.file == nullptr) return {.length = span.length, .is_lost = false};
    return span.file->readable_extent(span.offset, span.length);
  }

  Task<> prefetch(HostOffset offset, uint64_t length) override {
    if (offset.value() >= size_) co_return;
    const Span span = span_at(offset, length);
    if (span.file != nullptr) co_await span.file->prefetch(span.offset, span.length);
  }

  Task<bool> try_splice(HostOffset offset, uint64_t length, Pipe& pipe) override {
    if (offset.value() >= size_) co_return false;
    const Span span = span_at(offset, length);
    // The shifted range may touch one page more, for which the pipe may have no room.
    if (span.file == nullptr || span.length != length || length > pipe.room_for(span.offset))
      co_return false;
    co_return co_await span.file->try_splice(span.offset, length, pipe);
  }

 private:
  struct Span {
    File* file;
    HostOffset offset;
    uint64_t length;
  };

  // Returns where the start of a range is stored, with as much of the range as follows it there.
  // REQUIRES: the offset is within the file.
  Span span_at(HostOffset offset, uint64_t length) const {
    const size_t index = std::ranges::upper_bound(starts_, offset.value()) - starts_.begin() - 1;
    const FilePiece& piece = pieces_[index];
    const uint64_t skip = offset.value() - starts_[index];
    return {piece.file.get(), piece.offset + skip, std::min(length, piece.length - skip)};
  }

  const std::string name_;
  const std::vector<FilePiece> pieces_;
  std::vector<uint64_t> starts_;  // of each piece
  uint64_t size_ = 0;
  bool finds_holes_quickly_ = true;
  bool is_decoded_ = false;
};

class BytesFile final : public File {
 public:
  BytesFile(std::string name, ByteVector bytes)
      : name_(std::move(name)), bytes_(std::move(bytes)) {}

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return bytes_.size(); }
  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    const ConstBytes rest = ConstBytes(bytes_).subspan(std::min(offset.value(), size()));
    const size_t length = std::min(rest.size(), into.size());
    copy_bytes(rest.first(length), into);
    co_return length;
  }

 private:
  const std::string name_;
  const ByteVector bytes_;
};

}  // namespace

std::shared_ptr<File> join_pieces(std::string name, std::vector<FilePiece> pieces) {
  return std::make_shared<JoinedFile>(std::move(name), std::move(pieces));
}

std::shared_ptr<File> file_of_bytes(std::string name, ByteVector bytes) {
  return std::make_shared<BytesFile>(std::move(name), std::move(bytes));
}

}  // namespace diskport
