#pragma once

#include "formats/block/read_result.h"
#include "server/nbd/protocol.h"

namespace diskport::nbd {

// The reply to one request, ready to send. It holds the protocol's headers (the framing) and, for a
// read, refers to the data in a ReadResult, which is sent between them without being copied.
class Reply {
 public:
  struct Fragment {
    ConstBytes bytes;      // empty if `pipe` is set
    Pipe* pipe = nullptr;  // if set, holds the `length` bytes to send
    uint64_t length = 0;
  };

  Reply(const Request& request, bool is_structured)
      : request_(request), is_structured_(is_structured) {}
  Reply(const Reply&) = delete;
  Reply& operator=(const Reply&) = delete;

  // Sets a simple reply, which the protocol allows for anything but a structured read or status.
  void set_success();
  // Replaces any earlier content with an error. Only a structured reply carries the message.
  void set_error(Status status, std::string_view message);
  // Sets only the header of a successful read. The caller sends all the data right after it.
  void set_data_header();
  // Returns an empty result for the caller to fill. It lives until the reply is destroyed or
  // set_error() is called.
  ReadResult& make_read_result(PipePool* pipes);
  // REQUIRES: the result of make_read_result() has been filled for the whole request.
  void set_data_from_read_result();
  // Appends the chunk for one metadata context.
  // REQUIRES: structured replies were negotiated.
  void add_block_status(uint32_t context, std::span<const StatusDescriptor> descriptors,
                        bool is_last);

  bool is_error() const { return is_error_; }
  // The reply is the concatenation of its fragments, some of which may be empty.
  size_t fragment_count() const { return 2 * insertions_.size() + 1; }
  Fragment fragment(size_t index) const;
  uint64_t size() const { return framing_.size() + data_size_; }

 private:
  // A fragment of the read result, to be sent after the first `framing_end` bytes of framing_.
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
