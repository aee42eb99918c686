#pragma once

#include "formats/block/read_result.h"
#include "server/nbd/request.h"

namespace diskport::nbd {

struct StatusDescriptor {
  uint64_t length = 0;
  uint32_t flags = 0;
};

// The reply to one request, ready to send. It holds the protocol's headers and, for a
// read, refers to the data in a ReadResult, which is sent between them without being copied.
class Reply {
 public:
  struct Fragment {
    ConstBytes bytes;      // empty if `pipe` is set
    Pipe* pipe = nullptr;  // if set, holds the `length` bytes to send
    uint64_t length = 0;
  };

  Reply(const Request& request, Framing framing) : request_(request), framing_(framing) {}
  Reply(const Reply&) = delete;
  Reply& operator=(const Reply&) = delete;

  // Sets the reply of a command that returns no data.
  void set_success();
  // Replaces any earlier content with an error. A simple reply has no room for the message.
  void set_error(Status status, std::string_view message);
  // Sets only the header of a successful read. The caller sends all the data right after it.
  void set_data_header();
  // Returns an empty result for the caller to fill. It lives until the reply is destroyed or
  // set_error() is called.
  ReadResult& make_read_result(PipePool* pipes);
  // REQUIRES: the result of make_read_result() has been filled for the whole request.
  void set_data_from_read_result();
  // Appends the chunk for one metadata context.
  // REQUIRES: the framing is not kSimple, and no descriptor is longer than the request.
  void add_block_status(uint32_t context, std::span<const StatusDescriptor> descriptors,
                        bool is_last);

  bool is_error() const { return is_error_; }
  // The reply is the concatenation of its fragments, some of which may be empty.
  size_t fragment_count() const { return 2 * insertions_.size() + 1; }
  Fragment fragment(size_t index) const;
  uint64_t size() const { return headers_.size() + data_size_; }

 private:
  // A fragment of the read result, to be sent after the first `headers_end` bytes of headers_.
  struct Insertion {
    size_t headers_end = 0;
    const ReadResult::Fragment* fragment = nullptr;
  };

  bool is_structured() const { return framing_ != Framing::kSimple; }
  void put(ConstBytes bytes);
  void put_chunk_header(ChunkType type, uint64_t length, bool is_last);
  void put_data_header(uint64_t position, uint64_t length);
  void put_fragment(const ReadResult::Fragment& fragment);

  const Request request_;
  const Framing framing_;
  boost::container::small_vector<uint8_t, 48> headers_;
  boost::container::small_vector<Insertion, 1> insertions_;
  std::optional<ReadResult> read_result_;
  uint64_t data_size_ = 0;
  bool is_error_ = false;
};

}  // namespace diskport::nbd
