// Integers of fixed byte order and no alignment, for stored and transmitted structures.
#pragma once

#include <boost/endian/arithmetic.hpp>

namespace diskport {

using Be16 = boost::endian::big_uint16_t;
using Be32 = boost::endian::big_uint32_t;
using Be64 = boost::endian::big_uint64_t;
using Le16 = boost::endian::little_uint16_t;
using Le32 = boost::endian::little_uint32_t;
using Le64 = boost::endian::little_uint64_t;

}  // namespace diskport
