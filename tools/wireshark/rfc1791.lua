-- TCP and UDP over IPX (RFC 1791), for Wireshark and tshark:
--
--     tshark -X lua_script:rfc1791.lua -r capture.pcap -Y 'ipx && http.request'
--
-- This dissector reassembles the fragments of IPXF, RFC 1791's fragmentation layer, and verifies
-- checksums. It then calls Wireshark's own TCP and UDP dissectors, so application protocols are
-- decoded just as they are over IP.

local TCP_SOCKET, UDP_SOCKET, IPXF_SOCKET = 0x9091, 0x9092, 0x9093
local IPX_HEADER_LEN, IPXF_HEADER_LEN = 30, 10

-- A fragment that comes later than this after the first starts a new datagram.
local REASSEMBLY_SECONDS = 30

local rfc1791 = Proto("rfc1791", "TCP and UDP over IPX")
local ipxf = Proto("ipxf", "IPX Fragmentation")

rfc1791.prefs.check_checksum = Pref.bool("Validate checksums", true, "With the pseudo header of IPX")

-- The numbers are those of Wireshark's own checksum fields.
local BAD, GOOD, UNVERIFIED, ABSENT = 0, 1, 2, 3
local checksum_status = ProtoField.uint8("rfc1791.checksum.status", "Checksum status", base.DEC,
    { [BAD] = "Bad", [GOOD] = "Good", [UNVERIFIED] = "Unverified", [ABSENT] = "Not present" })
rfc1791.fields = { checksum_status }

local field = {
    offset = ProtoField.uint16("ipxf.offset", "Offset"),
    id = ProtoField.uint32("ipxf.id", "Identification", base.HEX),
    socket = ProtoField.uint16("ipxf.dst.socket", "Destination socket", base.HEX),
    len = ProtoField.uint16("ipxf.len", "Datagram length, with the IPX header"),
    data = ProtoField.bytes("ipxf.data", "Fragment data"),
    fragment = ProtoField.framenum("ipxf.fragment", "Fragment in frame"),
    reassembled_in = ProtoField.framenum("ipxf.reassembled_in", "Reassembled in frame"),
    reassembled_len = ProtoField.uint16("ipxf.reassembled.length", "Reassembled length"),
}
ipxf.fields = field

local function problem(name, text, group)
    return ProtoExpert.new(name, text, group, expert.severity.ERROR)
end
local bad_checksum = problem("rfc1791.bad_checksum", "Bad checksum", expert.group.CHECKSUM)
local bad_socket = problem("rfc1791.bad_socket", "Source and destination sockets differ", expert.group.PROTOCOL)
local malformed = problem("ipxf.malformed", "Impossible fragment", expert.group.MALFORMED)
local conflict = problem("ipxf.conflict", "Contradicts an earlier fragment", expert.group.REASSEMBLE)
rfc1791.experts = { bad_checksum, bad_socket }
ipxf.experts = { malformed, conflict }

local transports = {
    [TCP_SOCKET] = { name = "TCP", dissector = Dissector.get("tcp"), header_len = 20 },
    [UDP_SOCKET] = { name = "UDP", dissector = Dissector.get("udp"), header_len = 8 },
}
local ipx_sockets = DissectorTable.get("ipx.socket")
local data_dissector = Dissector.get("data")

-- The checksum is the first field of an IPX header, so this field's offset locates the header.
local ipx_first_field = Field.new("ipx.checksum")

-- The 24 address bytes of the IPX header whose payload is being dissected: the destination and then
-- the source, each as network, node and socket.
local addresses

---------------------------------------------------------------------------------------------------
-- TCP and UDP

local function sum_of_words(bytes)
    local sum = 0
    for at = 1, #bytes, 2 do
        local high, low = bytes:byte(at, at + 1)
        sum = sum + high * 256 + (low or 0)
    end
    return sum
end

-- Appendices A.2 and B.3: the pseudo header has both addresses, both sockets and the length.
local function verify(bytes, socket)
    if not rfc1791.prefs.check_checksum or #bytes < transports[socket].header_len then
        return UNVERIFIED
    end
    if socket == UDP_SOCKET then
        -- Bytes 7 and 8, counting from 1, are the UDP checksum. Bytes 5 and 6 are the UDP length.
        if bytes:sub(7, 8) == "\0\0" then
            return ABSENT
        end
        bytes = bytes:sub(1, sum_of_words(bytes:sub(5, 6)))
    end
    -- The checksum covers the datagram's destination socket, but a fragment's IPX header has IPXF's
    -- socket there. So skip that field, and add `socket` instead.
    local sum = sum_of_words(addresses:sub(1, 10) .. addresses:sub(13) .. bytes) + socket + #bytes
    return sum % 0xffff == 0 and GOOD or BAD
end

-- Dissects a whole datagram for `socket`, whether it came in one packet or was reassembled.
local function dissect_datagram(tvb, pinfo, tree, socket)
    local transport = transports[socket]
    if not transport then
        pinfo.dst_port = socket
        return pcall(ipx_sockets.try, ipx_sockets, socket, tvb, pinfo, tree)
    end
    local item = tree:add(rfc1791)
    -- Sections 2 and 3: a receiver drops a packet whose source socket differs from its destination
    -- socket.
    if pinfo.src_port ~= socket then
        item:add_proto_expert_info(bad_socket)
    end
    -- Do not pass on a truncated packet. A C dissector that runs out of captured bytes throws an
    -- exception past Lua's stack frames, and Lua fails after 200 of those.
    if tvb:len() < tvb:reported_len() then
        pinfo.cols.protocol, pinfo.cols.info = transport.name, "Cut short by the capture"
        return item:add(checksum_status, UNVERIFIED):set_generated()
    end
    local status = verify(tvb:raw(), socket)
    item:add(checksum_status, status):set_generated()
    if status == BAD then
        item:add_proto_expert_info(bad_checksum)
    end
    -- Ignore errors: Wireshark has already marked the packet as malformed when it raises one.
    pcall(transport.dissector.call, transport.dissector, tvb, pinfo, tree)
end

---------------------------------------------------------------------------------------------------
-- IPXF

-- Unfinished datagrams, by addresses and identification.
local unfinished
-- The result of reassembly for each fragment. It is saved in the first pass, because later passes
-- visit frames in any order.
local results

function ipxf.init()
    unfinished, results = {}, {}
end

-- Copies a fragment into its datagram. Returns false if it contradicts an earlier fragment.
local function merge(datagram, fragment)
    if datagram.len ~= fragment.len or datagram.socket ~= fragment.socket then
        return false
    end
    local octets = datagram.octets
    for at = 1, #fragment.bytes do
        local index, octet = fragment.offset + at, fragment.bytes:sub(at, at)
        if octets[index] == nil then
            octets[index], datagram.missing = octet, datagram.missing - 1
        elseif octets[index] ~= octet then
            return false
        end
    end
    return true
end

-- There is no "more fragments" flag: a datagram is whole when all of its length is covered.
local function reassemble(key, fragment, pinfo)
    local datagram = unfinished[key]
    if not datagram or pinfo.abs_ts - datagram.started > REASSEMBLY_SECONDS then
        datagram = {
            started = pinfo.abs_ts,
            len = fragment.len,
            socket = fragment.socket,
            missing = fragment.len,
            octets = {},
            frames = {},
        }
        unfinished[key] = datagram
    end
    if not merge(datagram, fragment) then
        unfinished[key], datagram.octets = nil, nil
        return { is_conflict = true }
    end
    table.insert(datagram.frames, pinfo.number)
    if datagram.missing > 0 then
        return { datagram = datagram }
    end
    local bytes = table.concat(datagram.octets, "", 1, datagram.len)
    unfinished[key], datagram.octets, datagram.last_frame = nil, nil, pinfo.number
    return { datagram = datagram, bytes = bytes }
end

local function reassembly_result(fragment, id, pinfo)
    -- Section 4: the source socket is not part of a datagram's identity.
    local key = addresses:sub(1, 22) .. id
    -- One frame may hold several fragments, if it carries a stream such as a tunnel over TCP.
    local fragment_key = pinfo.number .. " " .. fragment.offset .. " " .. key
    if not results[fragment_key] then
        results[fragment_key] = reassemble(key, fragment, pinfo)
    end
    return results[fragment_key]
end

-- Appendix B.2. The length counts the IPX header, and the offset does not.
local function dissect_fragment(tvb, pinfo, tree)
    pinfo.cols.protocol = "IPXF"
    local item = tree:add(ipxf, tvb(0, math.min(tvb:len(), IPXF_HEADER_LEN)))
    if tvb:len() < IPXF_HEADER_LEN then
        return tvb:reported_len() < IPXF_HEADER_LEN and item:add_proto_expert_info(malformed)
    end
    item:add(field.offset, tvb(0, 2))
    item:add(field.id, tvb(2, 4))
    item:add(field.socket, tvb(6, 2))
    item:add(field.len, tvb(8, 2))
    local fragment = {
        offset = tvb(0, 2):uint(),
        socket = tvb(6, 2):uint(),
        len = tvb(8, 2):uint() - IPX_HEADER_LEN,
        bytes = tvb:raw():sub(IPXF_HEADER_LEN + 1),
    }
    local ends_at = fragment.offset + tvb:reported_len() - IPXF_HEADER_LEN
    pinfo.cols.info = string.format("Fragment of datagram 0x%08x for socket 0x%04x, bytes %d to %d of %d",
        tvb(2, 4):uint(), fragment.socket, fragment.offset, ends_at, fragment.len)
    if #fragment.bytes > 0 then
        item:add(field.data, tvb(IPXF_HEADER_LEN))
    end
    if fragment.len <= 0 or ends_at > fragment.len or fragment.socket == IPXF_SOCKET then
        return item:add_proto_expert_info(malformed)
    end

    local result = reassembly_result(fragment, tvb:raw(2, 4), pinfo)
    if result.is_conflict then
        item:add_proto_expert_info(conflict)
    elseif result.bytes then
        for _, frame in ipairs(result.datagram.frames) do
            item:add(field.fragment, frame):set_generated()
        end
        item:add(field.reassembled_len, #result.bytes):set_generated()
        local whole = ByteArray.new(result.bytes, true):tvb("Reassembled IPXF")
        dissect_datagram(whole, pinfo, tree, fragment.socket)
    elseif result.datagram.last_frame then
        item:add(field.reassembled_in, result.datagram.last_frame):set_generated()
    end
end

---------------------------------------------------------------------------------------------------

local function is_ours(socket)
    return socket == IPXF_SOCKET or transports[socket] ~= nil
end

-- Dissects the payload of the IPX header that starts with the field `header`.
local function dissect_payload(header, tvb, pinfo, tree)
    addresses = header.source:raw(header.offset + 6, 24)
    if pinfo.dst_port == IPXF_SOCKET then
        dissect_fragment(tvb, pinfo, tree)
    else
        dissect_datagram(tvb, pinfo, tree, pinfo.dst_port)
    end
end

-- Which of the current frame's IPX headers have had their payload dissected, by position. A frame
-- from a tunnel or a stream may contain several.
local dissected = {}

-- Wireshark picks a dissector by either socket, but only the destination says what a packet is.
function rfc1791.dissector(tvb, pinfo, tree)
    local headers = { ipx_first_field() }
    if is_ours(pinfo.dst_port) then
        dissected[#headers] = true
        dissect_payload(headers[#headers], tvb, pinfo, tree)
    else
        data_dissector:call(tvb, pinfo, tree)
    end
    return tvb:len()
end

for _, socket in ipairs({ TCP_SOCKET, UDP_SOCKET, IPXF_SOCKET }) do
    ipx_sockets:add(socket, rfc1791)
end

-- Wireshark gives a packet to another dissector if that one knows the source socket, such as 0x4003,
-- or the packet type, such as 5. So after each frame, look for packets that we were not given.
local leftovers = Proto("rfc1791_leftovers", "TCP and UDP over IPX, from the sockets of other protocols")

local function dissect_leftover(header, pinfo, tree)
    -- The IPX header has its length at offset 2, the destination socket at 16, and the source
    -- socket at 28.
    local rest = header.source(header.offset)
    if rest:len() < IPX_HEADER_LEN or not is_ours(rest(16, 2):uint()) then
        return
    end
    pinfo.dst_port, pinfo.src_port = rest(16, 2):uint(), rest(28, 2):uint()
    local len = rest(2, 2):uint()
    if IPX_HEADER_LEN < len and len <= rest:len() then
        dissect_payload(header, rest(IPX_HEADER_LEN, len - IPX_HEADER_LEN):tvb(), pinfo, tree)
    elseif transports[pinfo.dst_port] and pinfo.src_port ~= pinfo.dst_port then
        -- The payload is empty, or was cut short by the capture.
        tree:add(rfc1791):add_proto_expert_info(bad_socket)
    end
end

function leftovers.dissector(_, pinfo, tree)
    local already = dissected
    dissected = {}
    for position, header in ipairs({ ipx_first_field() }) do
        if not already[position] then
            dissect_leftover(header, pinfo, tree)
        end
    end
end

register_postdissector(leftovers)
