#pragma once

#include "formats/block/read_result.h"
#include "server/nbd/protocol.h"

namespace diskport::nbd {

// The bytes that answer one request: framing of its own, with a read result's fragments in between.
class Reply {
 public:
  struct Fragment {
    ConstBytes bytes;      // unless piped
    Pipe* pipe = nullptr;  // holds `length` bytes
    uint64_t length = 0;
  };

  Reply(const Request& request, bool is_structured)
      : request_(request), is_structured_(is_structured) {}
  Reply(const Reply&) = delete;
  Reply& operator=(const Reply&) = delete;

  void set_success();
  // Replaces what was there.
  void set_error(Status status, std::string_view message);
  // The header of a read whose data, in one fragment, the caller sends behind it.
  void set_data_header();
  // Keeps the read result until the reply is dropped.
  ReadResult& make_read_result(PipePool* pipes);
  void set_data_from_read_result();
  void add_block_status(uint32_t context, std::span<const StatusDescriptor> descriptors,
                        bool is_last);

  bool is_error() const { return is_error_; }
  size_t fragment_count() const { return 2 * insertions_.size() + 1; }
  Fragment fragment(size_t index) const;
  uint64_t size() const { return framing_.size() + data_size_; }

 private:
  // A fragment of the read result goes in after this much framing.
  struct Insertion {
    size_t framing_end = 0;
    const ReadResult::Fragment* fragment = nullptr;
  };

  void put(ConstBytes bytes);
  void put_chunk_header(ChunkType type, uint64_t length, bool is_last);
  void put_data_header(uint64_t position, uint64_t length);
  void put_fragment(const ReadResult::Fragment& fragment);

  const Request request_;
  const bool is_structured_;
  boost::container::small_vector<uint8_t, 32> framing_;
  boost::container::small_vector<Insertion, 1> insertions_;
  std::optional<ReadResult> read_result_;
  uint64_t data_size_ = 0;
  bool is_error_ = false;
};

}  // namespace diskport::nbd
